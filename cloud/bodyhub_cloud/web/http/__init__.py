"""What every route shares: access, inputs, errors, paging and rendering."""
