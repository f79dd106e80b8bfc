"""The interfaces to Clarabel, SCS, Gurobi and SCIP, and the choice between them."""
