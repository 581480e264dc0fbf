# Lints every R file and vignette. The package must be installed, so that its names are known.
tests <- list.files("tests", "[.]R$", recursive = TRUE, full.names = TRUE)
others <- list.files(
  c("R", "tools", "scripts", "bench", "vignettes"),
  "[.](R|Rmd)$",
  full.names = TRUE
)
library(testthat)
library(latentfim)
for (helper in c("bench/common.R", "bench/contenders.R", grep("helper-", tests, value = TRUE))) {
  source(helper)
}
found <- Filter(length, lapply(c(others, tests), lintr::lint))
for (lints in found) {
  print(lints)
}
cat("lintr found", sum(lengths(found)), "problems\n")
quit(status = as.integer(length(found) > 0))
