"""Reading tables, as people save them, into series. What is ambiguous is refused, never guessed."""
