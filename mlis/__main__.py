from mlis.cli import main

main(prog_name="mlis")
