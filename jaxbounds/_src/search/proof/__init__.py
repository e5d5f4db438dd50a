"""Everything that writes a bound. Whatever it is asked to do, what it writes is true."""
