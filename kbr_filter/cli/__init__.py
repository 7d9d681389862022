"""The kbr-filter command, a module per subcommand."""
