"""Where does the echo lie? `echo_finder` has the answer, and names the other files."""
