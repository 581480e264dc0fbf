# Maximising within a model's bounds, which the core does not know.

#' The bounds of a problem's parameters
#' @param problem List with a `model` and its `parameters`, such as `bind_data()` gives.
#' @return Matrix with the rows `lower` and `upper`, infinite for a parameter that is not free.
#' @noRd
parameter_bounds <- function(problem) {
  bounds <- do.call(rbind, declared_bounds(problem$model, problem$parameters))
  bounds[, !problem$parameters$free] <- c(-Inf, Inf)
  bounds
}

#' A parameter's bound on one side, infinite if it has none
#' @inheritParams trace_side
#' @noRd
bound_of <- function(surface, term, side) {
  parameter_bounds(surface)[[1 + (side > 0), match(term, surface$parameters$term)]]
}

#' The nearest values within bounds
#' @param theta Numbers: the whole vector.
#' @param bounds Matrix from `parameter_bounds()`.
#' @noRd
clamped <- function(theta, bounds) pmin(pmax(theta, bounds["lower", ]), bounds["upper", ])

#' The core's result, or if that passes a bound the highest maximum that is found within them
#' @inheritParams parameter_bounds
#' @param result List.
#' @param maximise Function of a problem and a whole vector to go on from.
#' @noRd
within_bounds <- function(problem, result, maximise) {
  bounds <- parameter_bounds(problem)
  if (!any(is.finite(bounds))) {
    return(result)
  }
  is_inside <- function(theta) all(theta == clamped(theta, bounds), na.rm = TRUE)
  others <- result$maxima
  kept <- which(vapply(seq_along(others$log_likelihood), \(k) is_inside(others$theta[k, ]), NA))
  if (!is_inside(result$theta)) {
    candidates <- list(on_bounds(problem, result$theta, maximise))
    for (k in kept[which.max(others$log_likelihood[kept])]) {
      start <- ifelse(is.na(others$theta[k, ]), result$theta, others$theta[k, ])
      candidates <- c(list(maximise(problem, start)), candidates)
    }
    candidates <- Filter(function(own) is_inside(own$theta), candidates)
    heights <- vapply(candidates, `[[`, 0, "log_likelihood")
    result <- candidates[[c(which.max(heights), 1)[[1]]]]
    kept <- kept[which(others$log_likelihood[kept] < result$log_likelihood - 0.01)]
  }
  result$maxima <- lapply(others, function(own) {
    if (is.matrix(own)) own[kept, , drop = FALSE] else own[kept]
  })
  result
}

#' The maximum with parameters held on the bounds that they pass
#' @inheritParams within_bounds
#' @inheritParams clamped
#' @noRd
on_bounds <- function(problem, theta, maximise) {
  bounds <- parameter_bounds(problem)
  hold <- function(held, theta) {
    is_free <- replace(problem$parameters$free, held, FALSE)
    if (!any(is_free)) {
      abort("parameters", "Every estimate would pass its bound. Widen the bounds.")
    }
    maximise(with_core_free(problem, is_free), clamped(theta, bounds))
  }
  held <- integer()
  while (length(passed <- which(theta != clamped(theta, bounds)))) {
    held <- c(held, passed)
    result <- hold(held, theta)
    theta <- replace(result$theta, held, clamped(theta, bounds)[held])
  }
  # One of several may have passed its bound only because another did.
  for (freed in held[length(held) > 1]) {
    trial <- hold(setdiff(held, freed), theta)
    trial$theta[setdiff(held, freed)] <- theta[setdiff(held, freed)]
    if (all(trial$theta == clamped(trial$theta, bounds))) {
      held <- setdiff(held, freed)
      result <- trial
      theta <- trial$theta
    }
  }
  result$theta <- theta
  with_held_flags(result, which(problem$parameters$free) %in% held)
}

#' A result in which some parameters, that the core did not estimate, are on a boundary
#' @inheritParams within_bounds
#' @param is_held Logical, one per free parameter.
#' @noRd
with_held_flags <- function(result, is_held) {
  set <- function(list, names, value) {
    replace(
      list,
      names,
      lapply(list[names], function(own) if (length(own)) replace(own, is_held, value) else own)
    )
  }
  inference <- set(set(result$inference, "boundary", TRUE), c("unidentified", "not_concave"), FALSE)
  inference$covariances <- lapply(inference$covariances, set, "undetermined", TRUE)
  diagnosis <- set(result$diagnosis, c("unbounded", "not_smooth", "on_corner"), FALSE)
  edges <- if (length(diagnosis$edges)) diagnosis$edges else rep("inside", length(is_held))
  diagnosis$edges <- replace(edges, is_held, "bound")
  replace(result, c("inference", "diagnosis"), list(inference, diagnosis))
}
