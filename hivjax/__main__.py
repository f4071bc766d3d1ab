from hivjax.commands.cli import main

main()
