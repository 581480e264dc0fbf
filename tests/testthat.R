library(testthat)
library(latentfim)

test_check("latentfim")
