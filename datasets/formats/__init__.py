"""What all readers stand on: files, tables, arrays, units and dates."""
