"""The recycling experiment: how much more a listening tag harvests while another one answers."""
