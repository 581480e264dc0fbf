# A likelihood around its maximum, for profiles and tests. A `surface` has a `model`, its
# `parameters` and a `control`; the maximum `theta`, with its `log_likelihood`, its observed
# `information` and `covariance`, and the parameters on the `boundary`; and the data, a `problem` or
# a `sample` of some `size`.

#' A fit's surface
#' @param fit A `latentfim_fit`.
#' @param control List from `saem_control()`.
#' @noRd
fit_surface <- function(fit, control) {
  surface <- c(
    fit[c("model", "theta", "parameters")],
    list(
      control = check_control(control),
      size = fit$n_subjects,
      log_likelihood = c(logLik(fit)),
      information = fit$information$observed,
      covariance = fit$covariance$observed,
      boundary = fit$flags$boundary
    )
  )
  is_mixture <- inherits(fit, "latentfim_mixture_fit")
  c(
    surface,
    if (is_mixture) list(sample = fit[c("y", "weights")]) else list(problem = problem_of(fit))
  )
}

#' What a surface, or a point of a profile, keeps of the core's result
#' @param result List: the core's.
#' @param parameters List from `new_parameters()`.
#' @noRd
maximum_of <- function(result, parameters) {
  terms <- parameters$term[parameters$free]
  inference <- describe_inference(result$inference, terms, result$diagnosis)
  list(
    theta = stats::setNames(result$theta, parameters$term),
    log_likelihood = result$log_likelihood,
    information = inference$information$observed,
    covariance = inference$covariance$observed,
    boundary = c(inference$flags$boundary, inference$flags$unbounded),
    is_converged = result$diagnosis$converged
  )
}

#' The maximum with one parameter held
#' @param surface List, as above.
#' @param term String.
#' @param value Number.
#' @param near Named numbers: the whole vector at a nearby maximum.
#' @return List from `maximum_of()`, or NULL if the likelihood is undefined from every start.
#' @noRd
held_maximum <- function(surface, term, value, near = surface$theta) {
  parameters <- surface$parameters
  # With nothing left to move, the one parameter is only evaluated.
  is_alone <- sum(parameters$free) == 1
  parameters$free[parameters$term == term] <- is_alone
  for (start in held_starts(surface, term, value, near)) {
    result <- tryCatch(
      solve_held(surface, parameters, start, is_alone),
      latentfim_error = function(error) NULL
    )
    if (!is.null(result)) {
      maximum <- maximum_of(result, parameters)
      return(replace(maximum, "is_converged", maximum$is_converged || is_alone))
    }
  }
}

#' Starts for `held_maximum()`: where the covariance points, and then ever safer ones
#' @inheritParams held_maximum
#' @return List of whole vectors.
#' @noRd
held_starts <- function(surface, term, value, near) {
  parameters <- surface$parameters
  is_other <- function(...) parameters$free & parameters$kind %in% c(...) & parameters$term != term
  plain <- replace(near, term, value)
  kind <- parameters$kind[parameters$term == term]
  if (kind == "weight") {
    plain[is_other("weight")] <- near[is_other("weight")] * (1 - value) / (1 - near[[term]])
  }
  pairs <- is_other("covariance", "cospread")
  if (kind %in% c("variance", "spread") && value < near[[term]]) {
    plain[pairs] <- plain[pairs] * sqrt(value / near[[term]])
  }
  means <- parameters$term[
    is_other("population", "effect", "mean") & parameters$scale == "identity"
  ]
  slopes <- surface$covariance[means, term] / surface$covariance[term, term]
  guess <- replace(
    plain,
    means,
    plain[means] + replace(slopes, is.na(slopes), 0) * (value - near[[term]])
  )
  widened <- function(factor) {
    spreads <- is_other("variance", "spread")
    wide <- pmax(
      factor * plain[spreads],
      if (kind %in% c("covariance", "cospread")) abs(value) else 0
    )
    replace(replace(plain, pairs, 0), spreads, wide)
  }
  unique(c(list(guess, plain), lapply(c(1, 2, 6), widened)))
}

#' Subjects simulated at a surface's maximum, in whole copies of its design
#' @inheritParams held_maximum
#' @param copies Number.
#' @param seed Numbers, which name a random stream.
#' @return Function of a whole vector, which gives their `log_likelihoods` and their `scores`.
#' @noRd
simulated_subjects <- function(surface, copies, seed) UseMethod("simulated_subjects", surface$model)

#' @export
simulated_subjects.latentfim_mixed_model <- function(surface, copies, seed) {
  design <- surface[["design"]] %||% as_design(surface$problem, surface$theta)
  limits <- surface[["limits"]] %||% censoring_limits(design, surface[["censoring"]])
  design$records[paste0("limit_", names(limits))] <- limits
  design <- take_subjects(design, rep(seq_along(design$units$ids), copies))
  limits[] <- design$records[paste0("limit_", names(limits))]
  study <- simulate_studies(design, surface$theta, 1, seed, surface$control)[[1]]
  problem <- with_study(design, study, limits)
  function(theta) subject_terms(problem, theta, surface$control)
}

#' @export
simulated_subjects.latentfim_mixture_model <- function(surface, copies, seed) {
  model <- surface$model
  draws <- simulate_mixture(model, surface$theta, copies * surface$size, 1, seed, surface$control)
  absent <- missing_cells(surface$sample)
  absent <- if (is.matrix(absent)) absent[rep(seq_len(nrow(absent)), copies), , drop = FALSE]
  y <- as_sample(model, draws, absent)
  function(theta) {
    rows <- solve_mixture(model, "mixture_rows", theta, y = y, scores = TRUE)
    list(log_likelihoods = rows$log_density, scores = rows$scores)
  }
}
