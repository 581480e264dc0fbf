# Detecting a model function that combines values across subjects, as `median(xidep$wt)` does. The
# test is to call the function on other sets of rows, and see whether a subject's values change.

#' A model function's values near `centre`, and with each parameter shifted in turn
#' @inheritParams probe_effects
#' @param effects Matrix from `probe_effects()`.
#' @param subject Integer: each record's row of `effects`.
#' @param xidep Named list of vectors, with a value per record.
#' @return Matrix with a row per record, or NULL if the function fails.
#' @noRd
probe_values <- function(model, centre, effects, subject, xidep) {
  evaluate <- function_caller(model, xidep)
  steps <- 0.3 * ifelse(model$transform == "identity" & centre != 0, abs(centre), 1)
  moved <- function(j) {
    effects[, j] <- effects[, j] + steps[j]
    evaluate(probe_parameters(model, centre, effects), subject, seq_along(subject))
  }
  near <- tryCatch(moved(0), error = function(error) NULL)
  if (!is.null(near)) {
    far <- function(j) tryCatch(moved(j), error = function(error) NA * near)
    do.call(cbind, c(list(near), lapply(seq_along(centre), far)))
  }
}

#' Whether two probes of the same records differ by more than a solver's error could explain
#' @param found,wanted Matrices from `probe_values()`, or NULL.
#' @param noise Number: the relative error to allow for.
#' @noRd
probes_differ <- function(found, wanted, noise) {
  if (is.null(found) || is.null(wanted)) {
    return(FALSE)
  }
  largest <- function(values) max(abs(values[is.finite(values)]), 0)
  size <- largest(wanted[, 1])
  # A term too small to show in the values still shows in the effect of shifting its parameter.
  effect_differs <- function(j) {
    effect <- wanted[, j] - wanted[, 1]
    largest(found[, j] - found[, 1] - effect) > noise * (10 * largest(effect) + size / 100)
  }
  any(is.finite(found[, 1]) != is.finite(wanted[, 1])) ||
    largest(found[, 1] - wanted[, 1]) > noise * size ||
    any(vapply(seq_len(ncol(wanted))[-1], effect_differs, NA))
}

#' Stop if a subject's values depend on the other subjects in the call. The core calls an untraced
#' function on any selection of the subjects.
#' @inheritParams probe_function
#' @param obstacle String: why it is not traced.
#' @noRd
check_subjects_independent <- function(problem, xidep, centre, obstacle) {
  model <- problem$model
  subject <- problem$records$subject
  by_subject <- split(seq_along(subject), subject)
  effects <- probe_effects(model, centre, length(by_subject), 0.02)
  whole <- probe_values(model, centre, effects, subject, xidep)
  extremes <- function(values) {
    means <- vapply(by_subject, function(records) mean(as.double(values[records])), 1)
    c(which.min(means), which.max(means), utils::head(which(!is.finite(means)), 1))
  }
  singles <- unique(c(
    1,
    length(by_subject),
    which.min(lengths(by_subject)),
    unlist(lapply(xidep, extremes))
  ))
  # The two halves together cover every subject.
  backwards <- rev(seq_along(by_subject))
  selections <- c(as.list(singles), split(backwards, backwards > length(by_subject) / 2))
  noise <- allowed_noise(model$statements$fn)
  for (chosen in selections) {
    # Many functions fail on a `psi` with one row.
    chosen <- rep_len(chosen, max(length(chosen), 2))
    records <- unlist(by_subject[chosen], use.names = FALSE)
    part <- probe_values(
      model,
      centre,
      effects[chosen, , drop = FALSE],
      rep(seq_along(chosen), lengths(by_subject[chosen])),
      lapply(xidep, `[`, records)
    )
    if (probes_differ(part, whole[records, , drop = FALSE], noise)) {
      abort(
        "across_subjects",
        "The model function gives a subject other values when it is called with other subjects, ",
        "as `median(xidep$wt)`, `cumsum()` or a vector from outside would make it. ",
        "It has to be called on selections of the subjects, since {obstacle}. ",
        "Make what it takes from other subjects a column among the `predictors`. ",
        "If it solves equations for all subjects at once, tighten the solver's tolerances."
      )
    }
  }
}

#' The relative change in a subject's values to allow for a solver whose steps depend on all the
#' subjects. The allowance is smaller if the function calls a summary statistic.
#' @param fn Function.
#' @noRd
allowed_noise <- function(fn) {
  statistics <- c("mean", "median", "weighted.mean", "colMeans", "sd", "var", "scale", "quantile")
  if (any(statistics %in% functions_called(fn))) 1e-6 else 1e-3
}

#' The functions that a function calls, itself or through the user's helpers
#' @inheritParams allowed_noise
#' @return Character.
#' @noRd
functions_called <- function(fn) {
  found <- list(fn)
  names <- character()
  at <- 0
  while (at < length(found)) {
    at <- at + 1
    code <- body(found[[at]])
    named <- setdiff(all.names(code), all.vars(code))
    names <- union(names, named)
    for (helper in lapply(named, get0, environment(found[[at]]), mode = "function")) {
      is_new <- is_user_function(helper) && !any(vapply(found, identical, NA, helper))
      if (is_new) found <- c(found, helper)
    }
  }
  names
}

#' Stop if new data would change what a fitted function takes from the data as a whole
#' @inheritParams probe_function
#' @noRd
check_fitted_meaning <- function(problem, xidep, centre) {
  old <- problem$binding$fitted
  subject <- problem$records$subject
  if (is.null(old$xidep) || (identical(old$xidep, xidep) && identical(old$subject, subject))) {
    return(invisible())
  }
  model <- problem$model
  count <- max(old$subject)
  effects <- probe_effects(model, centre, count + max(subject), 0.02)
  profile <- function(rows, subject, xidep) {
    probe_values(model, centre, effects[rows, , drop = FALSE], subject, xidep)
  }
  # If joining the two data sets changes no value, both have the same medians, means and so on.
  together <- profile(TRUE, c(old$subject, count + subject), Map(c, old$xidep, xidep))
  is_old <- seq_len(NROW(together)) <= length(old$subject)
  noise <- if (isTRUE(old$is_traced)) 1e-9 else allowed_noise(model$statements$fn)
  differs <- function(part, rows) probes_differ(part, together[rows, , drop = FALSE], noise)
  if (
    is.null(together) ||
      differs(profile(seq_len(count), old$subject, old$xidep), is_old) ||
      differs(profile(-seq_len(count), subject, xidep), !is_old)
  ) {
    abort(
      "across_subjects",
      "The model function looks across subjects, as `median(xidep$wt)` does, so on other data it ",
      "is not the model that was fitted. Write that number into the function, or make the result ",
      "a column among the `predictors`, and fit again."
    )
  }
}
