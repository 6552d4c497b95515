"""Run files, tables and SBML, turned into a problem."""
