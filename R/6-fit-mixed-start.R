# Where a mixed-effects fit starts: the user's values, the defaults, or an earlier fit's estimates.

# Within five standard errors, the likelihood is nearly enough quadratic to give a start.
weak_wald_statistic <- 25

#' The whole starting vector, with NA for the variances that the core estimates from the data
#' @param problem List from `bind_data()`.
#' @param start Named numbers.
#' @noRd
starting_values <- function(problem, start) {
  model <- problem$model
  theta <- override(problem$parameters, start, model$fixed, "start")
  usual <- c(model$start, problem$covariates$start, problem$shape_start)
  usual <- usual[plain_terms(problem$parameters)]
  theta <- with_even_weights(problem$parameters, replace(theta, is.na(theta), usual[is.na(theta)]))
  replace(theta, is.na(theta) & problem$parameters$kind %in% c("effect", "covariance"), 0)
}

#' The starting values of a fit: the user's, or those of an earlier fit's estimates that still apply
#' @param earlier NULL, or a list from `warm_start()`.
#' @param parameters List from `new_parameters()`: those of the model to be fitted.
#' @param start Named numbers: the user's.
#' @return List: `start`, and the `origin` and any `guess` for `fit_problem()`.
#' @noRd
resume <- function(earlier, parameters, start) {
  if (is.null(earlier)) {
    return(list(start = start, origin = "guess"))
  }
  free <- parameters$term[parameters$free]
  if (earlier$is_same && !is.null(earlier$resumes_from)) {
    return(list(start = earlier$values, origin = earlier$resumes_from, guess = earlier$guess))
  }
  earlier <- without_weak_effects(earlier, parameters$term)
  is_nested <- all(earlier$terms %in% free)
  is_settled <- earlier$is_settled && is_nested
  # Without one of its covariates, an intercept may be far from its earlier estimate.
  has_lost_effects <- !all(earlier$terms[earlier$kinds == "effect"] %in% parameters$term)
  wanted <- if (is_settled || earlier$is_same) {
    free
  } else if (!has_lost_effects) {
    free[!parameters$kind[parameters$free] %in% variability_kinds]
  }
  list(
    start = earlier$values[names(earlier$values) %in% wanted],
    origin = if (is_settled) "estimate" else "guess"
  )
}

#' An earlier fit as it would be without the covariates that a new model lacks, if those were weak
#'
#' The other coefficients move by their regression on the lost ones. That saves a third of the time
#' of a search among 16 covariates, whose removals would otherwise start far off.
#' @inheritParams resume
#' @param terms Character: the new model's.
#' @noRd
without_weak_effects <- function(earlier, terms) {
  is_lost <- earlier$kinds == "effect" & !earlier$terms %in% terms
  lost <- earlier$terms[is_lost]
  if (!earlier$is_settled || !length(lost) || !all(is.finite(earlier$covariance))) {
    return(earlier)
  }
  weights <- solve(earlier$covariance[lost, lost, drop = FALSE], earlier$values[lost], tol = 0)
  if (sum(weights * earlier$values[lost]) > weak_wald_statistic) {
    return(earlier)
  }
  changes <- -drop(earlier$covariance[, lost, drop = FALSE] %*% weights)
  for (term in earlier$terms[!earlier$kinds %in% variability_kinds]) {
    scale <- scale_functions(earlier$scales[[term]])
    value <- earlier$values[[term]]
    earlier$values[[term]] <- scale$from(scale$to(value) + scale$slope(value) * changes[[term]])
  }
  replace(earlier, c("terms", "kinds"), list(earlier$terms[!is_lost], earlier$kinds[!is_lost]))
}

#' The free parameters' values as a start, without any that lie on a boundary
#' @param parameters List from `new_parameters()`.
#' @param theta Named numbers: the whole vector.
#' @param blocks List of character vectors.
#' @noRd
interior_start <- function(parameters, theta, blocks) {
  is_regular_in <- function(class) {
    covariance <- effects_covariance(blocks, class_values(parameters, theta, class))
    !length(covariance) ||
      (all(diag(covariance) > 0) &&
        min(eigen(stats::cov2cor(covariance), TRUE, only.values = TRUE)$values) > 1e-6)
  }
  is_regular <- all(vapply(seq_len(max(1, parameters[["class"]], na.rm = TRUE)), is_regular_in, NA))
  is_on_boundary <- (parameters$scale == "log" & theta == 0) |
    (!is_regular & parameters$kind %in% c("variance", "covariance"))
  theta[parameters$free & !is_on_boundary]
}
