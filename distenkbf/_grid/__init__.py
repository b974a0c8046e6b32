"""A model's grid: which rows of the state are which cells, and where those lie.

grid            the record, its places and its lengths
conventions     what a file's names, units and attributes mean, by the CF conventions
datasets        a netCDF file or an xarray object into a grid, and fields on it into states
ensembles       a user's own members
recording       a grid as a result holds it
interpolation   the weights that take the cells' values to a reading's position
"""
