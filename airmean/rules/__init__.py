"""The built-in rules, written as a user's would be, and the loading of a user's own."""
