# Samples from a mixture, and the replicates that are made of them.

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

#' The result of `simulate()` for a mixture
#' @inheritParams simulate_mixture
#' @inheritParams as_sample
#' @param nsim,seed The arguments.
#' @noRd
mixture_samples <- function(model, theta, size, nsim, seed, is_missing = FALSE) {
  cells <- size * max(1, length(model[["columns"]]))
  frame <- simulation_frame(nsim, seed, list2DF(nrow = cells), function(count, seed) {
    `dim<-`(simulate_mixture(model, theta, size, count, seed), c(cells, count))
  })
  structure(
    lapply(frame, as_sample, model = model, is_missing = is_missing),
    class = "data.frame",
    row.names = .set_row_names(as.integer(size)),
    seed = attr(frame, "seed")
  )
}

# nolint start: object_name_linter.
#' @export
solve_replicate.latentfim_mixture_model <- function(job, seed) {
  # nolint end
  model <- job$model
  sample <- if (job$resample) {
    list(
      y = job$sample$y,
      weights = resample_counts(job$sample$weights %||% rep(1, job$size), seed)
    )
  } else {
    truth <- job[["truth"]] %||% job
    draws <- simulate_mixture(truth$model, truth$theta, job$size, 1, seed, job$control)
    list(y = as_sample(model, draws, missing_cells(truth[["sample"]])))
  }
  if (!job$estimate) {
    return(solve_mixture(
      model,
      "mixture_evaluate",
      job$theta,
      y = sample$y,
      settings = job$control
    ))
  }
  check_enough_values(model, sample)
  start <- replace(job$theta, job$parameters$free, NA)
  like <- if (is.matrix(sample$y)) job$theta
  c(
    fit_sample(model, sample, start, "em", job$control, like = like),
    list(data = list(sample = sample))
  )
}
