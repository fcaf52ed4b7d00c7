"""From the bytes of files to columns of stamps, marks and labels."""
