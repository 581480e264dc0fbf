# A multivariate mixture with its standard errors, beside mclust's fit alone.
source("bench/common.R")
suppressPackageStartupMessages(library(mclust))

#' Points from four components, each with a covariance of its own
#' @param spacing Number: the standard deviation of the means, where the components' is about 1.
#' @param size,dimension Numbers.
draw_points <- function(spacing, size = 1e5, dimension = 5) {
  set.seed(1)
  class <- sample(4, size, replace = TRUE, prob = 1:4)
  y <- matrix(stats::rnorm(size * dimension), size)
  for (k in 1:4) {
    root <- chol(drop(stats::rWishart(1, 10, diag(dimension) / 10)))
    centre <- stats::rnorm(dimension, sd = spacing)
    y[class == k, ] <- t(t(y[class == k, ] %*% root) + centre)
  }
  y
}

#' One row of the table
#' @param spacing,tolerance Numbers: the latter is mclust's.
compare <- function(spacing, tolerance = 1e-8) {
  y <- draw_points(spacing)
  ours <- function(threads) {
    function(round) {
      fit <- fit_mixture(mixture_model("gaussian", 4), y, control = saem_control(threads = threads))
      stopifnot(is.finite(std_errors(fit)$std.error), is.finite(vcov(fit, type = "observed")))
      c(logLik(fit))
    }
  }
  # mclust's default tolerance of 1e-5 stops short of the maximum.
  theirs <- function(round) {
    Mclust(y, 4, "VVV", control = emControl(tol = tolerance), verbose = FALSE)$loglik
  }
  laps <- race(list(ours = ours(NULL), one = ours(1), theirs = theirs), rounds = 3)
  list(
    `spread of the means` = spacing,
    `latentfim, s` = laps$ours$seconds,
    `on one thread, s` = laps$one$seconds,
    `mclust, s` = laps$theirs$seconds,
    `its logLik lower by` = round(
      laps$ours$values[[1]] - stats::median(unlist(laps$theirs$values)),
      3
    ),
    `share of its time` = laps$ours$seconds / laps$theirs$seconds
  )
}

# Arguments choose other spreads: at 0.75 the components overlap so much that mclust takes minutes.
spacings <- as.double(commandArgs(TRUE))
report(
  "100,000 points in 5 dimensions, 4 components",
  lapply(if (length(spacings)) spacings else c(3, 1.5), compare)
)
