"""One module a command. Each public function is the command of the same name."""
