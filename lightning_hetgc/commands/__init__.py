"""The `hetgc` command and its subcommands. Only `cli` imports the benchmarks."""
