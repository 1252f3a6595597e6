"""Users' tables, in CSV files and workbooks: series, injections and plants, with their times and units."""
