from participants.cli import main

main(prog_name="python -m participants")
