"""What a fleet does to deliver under disturbances: learn, expect, correct and rehearse."""
