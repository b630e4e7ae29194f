from survtmle_spark.cli import main

main()
