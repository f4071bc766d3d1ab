from hivjax.cli import main

main()
