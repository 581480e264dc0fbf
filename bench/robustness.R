# How often a fit from a rough start reaches the best maximum. docs/validation.md holds the output.
source("bench/common.R")
source("bench/model-kinds.R")
data_sets <- 25
starts_each <- 4
spread <- 3
margin <- 0.1

#' The log-likelihood that a start leads to
#' @param kind List from `kind()`.
#' @param data Data frame.
#' @param start Named numbers.
#' @return Numbers: the fit's `own`, and the highest among that and its `mirror`s (flip-flops).
reached <- function(kind, data, start) {
  fit <- tryCatch(quietly(fit_mixed(kind$model(start), data, "id")), error = function(error) NULL)
  own <- if (is.null(fit)) -Inf else c(stats::logLik(fit))
  c(own = own, mirror = max(own, fit$other_maxima$log_likelihood[fit$other_maxima$is_mirror]))
}

#' How far the rough starts fall short of the best, on one simulated data set
#' @inheritParams reached
#' @param seed Number.
#' @return Matrix with the rows `own` and `mirror`, and a column for each start.
shortfalls <- function(seed, kind) {
  data <- simulated(kind$model(kind$truth), kind$design, kind$theta, seed = seed)
  set.seed(seed)
  heights <- replicate(
    starts_each,
    reached(kind, data, kind$truth * spread^stats::runif(length(kind$truth), -1, 1))
  )
  max(heights["own", ], reached(kind, data, kind$truth)[["own"]]) - heights
}

#' A row of the table
#' @param name String.
#' @param short Matrix from `shortfalls()`.
tally <- function(name, short) {
  is_reached <- !is.na(short) & short < margin
  list(
    model = name,
    fits = ncol(short),
    `at the best` = sum(is_reached["own", ]),
    `at its flip-flop solution` = sum(is_reached["mirror", ] & !is_reached["own", ]),
    short = sum(!is_reached["mirror", ]),
    `largest shortfall` = round(max(0, short["mirror", ]), 2)
  )
}

results <- lapply(kinds, function(kind) {
  do.call(cbind, lapply(seq_len(data_sets), shortfalls, kind))
})
results$all <- do.call(cbind, results)
report("Rough starts", Map(tally, names(results), results))
