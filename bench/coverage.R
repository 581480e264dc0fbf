# Measures the coverage of each kind of interval in small studies, and the level of the covariate
# scan. The results are stored for vignette("intervals").
source("bench/common.R")
future::plan(future::multicore)
replicates <- 1000

logistic <- mixed_model(y ~ dbinom(1, plogis(a + b * week)), c(a = 0, b = 0), random = "a")
sparse <- pk_design(40, 1:3)
sparse$time <- c(0.5, 3, 12, 1, 6, 24)
settings <- list(
  `PK, 12 subjects` = list(pk_model(), pk_design(12), pk_truth),
  `PK, 25 subjects` = list(pk_model(), pk_design(25), pk_truth),
  `logistic, 30 subjects` = list(
    logistic,
    expand.grid(week = 0:7, id = 1:30),
    c(a = -1, b = 0.3, omega2.a = 1.5)
  ),
  `sparse PK, 40 subjects with 3 samples` = list(
    pk_model(random = c("V", "Cl")),
    sparse,
    pk_theta(c("V", "Cl"))
  )
)

#' One setting's coverage
#' @param name String.
#' @param setting List: the model, the design and the true values.
coverage_of <- function(name, setting) {
  study <- quietly(fim_study(
    setting[[1]],
    setting[[2]],
    "id",
    setting[[3]],
    replicates,
    control = saem_control(seed = 1),
    intervals = c("profile", "calibrated")
  ))
  table <- data.frame(setting = name, study$coverage[c("estimator", "term", "coverage", "n")])
  table$coverage <- round(table$coverage, 3)
  print(stats::xtabs(coverage ~ term + estimator, table))
  table
}
tables <- Map(coverage_of, names(settings), settings)
utils::write.csv(do.call(rbind, tables), "vignettes/coverage.csv", row.names = FALSE)
