def margin(R, F):
    return R - F
