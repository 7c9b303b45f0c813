awk "BEGIN { print $(cat deck.inp) }"
