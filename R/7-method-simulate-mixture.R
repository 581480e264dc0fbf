# Samples from a mixture.

#' Draws from a mixture
#' @param model A `latentfim_mixture_model`.
#' @param size Number: the sample's.
#' @inheritParams simulate_problem
#' @noRd
simulate_mixture <- function(model, theta, size, count, seed, settings = saem_control()) {
  solve_mixture(
    model,
    "mixture_simulate",
    theta,
    size = as.double(size),
    replicates = count,
    seed = seed,
    settings = settings
  )$draws
}

#' The cells that a mixture's data lack, with each row as often as its frequency
#' @param sample List with `y` and `weights`.
#' @return Logical matrix, or FALSE if there are none.
#' @noRd
missing_cells <- function(sample) {
  y <- sample$y
  if (anyNA(y)) is.na(y)[rep(seq_len(nrow(y)), sample$weights %||% 1), , drop = FALSE] else FALSE
}

#' One sample's draws in the form of data
#' @inheritParams simulate_mixture
#' @param draws Numbers, one variable after another.
#' @param is_missing From `missing_cells()`.
#' @noRd
as_sample <- function(model, draws, is_missing) {
  columns <- model[["columns"]]
  draws <- replace(c(draws), is_missing, NA)
  if (is.null(columns)) {
    draws
  } else {
    matrix(draws, ncol = length(columns), dimnames = list(NULL, columns))
  }
}
