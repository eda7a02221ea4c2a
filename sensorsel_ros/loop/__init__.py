"""Planning step after step: what live nodes, replay and Monte Carlo runs share."""
