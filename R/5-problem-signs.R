# Reporting a maximum with the signs of its start, where the likelihood cannot tell the signs.

#' The core's result, moved by a symmetry of the likelihood to the signs of the start
#' @param result List returned by the core.
#' @param problem List from `bind_data()`.
#' @param start Numbers: the whole vector.
#' @noRd
with_signs_of <- function(result, problem, start) {
  if (!can_hide_signs(problem$core$terms)) {
    return(result)
  }
  free <- which(problem$parameters$free)
  information <- result$inference$information$observed
  signs_at <- function(theta) symmetric_signs(problem, theta, start, abs(diag(information)))
  turned <- function(matrix, signs) matrix * rep(signs, each = nrow(matrix))
  both_ways <- function(matrix, signs) matrix * tcrossprod(signs[free])
  signs <- signs_at(result$theta)
  trace <- result$stochastics$trace$estimate
  if (length(trace)) {
    # Newton's method may have crossed zero after SAEM ended.
    own <- signs_at(replace(result$theta, free, trace[nrow(trace), ]))
    result$stochastics$trace$estimate <- turned(trace, own[free])
    result$stochastics$information <- lapply(result$stochastics$information, both_ways, own)
  }
  if (any(signs < 0)) {
    result$theta <- result$theta * signs[seq_along(start)]
    result$scores <- turned(result$scores, signs[free])
    result$inference$information <- lapply(result$inference$information, both_ways, signs)
    result$inference$covariances <- lapply(result$inference$covariances, function(covariance) {
      replace(covariance, "matrix", list(both_ways(covariance$matrix, signs)))
    })
    negated <- problem$model$effects$name[signs[-seq_along(start)] < 0]
    result <- with_negated_effects(result, problem, negated)
  }
  others <- result$maxima$theta
  for (k in seq_len(nrow(others))) {
    others[k, ] <- others[k, ] * signs_at(others[k, ])[seq_along(start)]
  }
  if (any(signs < 0) || !identical(others, result$maxima$theta)) {
    result$maxima <- distinct_maxima(replace(result$maxima, "theta", list(others)), result, free)
  }
  result
}

#' The symmetry that brings some values to the signs of the start
#' @inheritParams with_signs_of
#' @param theta Numbers: the whole vector.
#' @param information Numbers, one per free parameter. Where two signs cannot both be had, the
#'   parameter that is more clearly away from zero gets its own.
#' @return Numbers, 1 or -1: one for each row of `sign_symmetries()`.
#' @noRd
symmetric_signs <- function(problem, theta, start, information) {
  parameters <- problem$parameters
  signs <- rep(1, length(theta) + length(problem$model$effects$name))
  is_wanted <- parameters$kind == "population" | (parameters$kind == "effect" & start != 0)
  wanted <- ifelse(start < 0, -1, 1)
  if (!any(is_wanted & wanted * theta < 0, na.rm = TRUE)) {
    return(signs)
  }
  outputs <- unlist(lapply(problem$core$responses, `[[`, "operands"))
  graph <- list(terms = problem$core$terms, outputs = outputs)
  basis <- sign_symmetries(problem$model, parameters, theta, graph)
  free <- which(parameters$free)
  ranked <- free[order(start[free] == 0, -theta[free]^2 * information)]
  for (k in ranked[is_wanted[ranked] & ncol(basis) > 0]) {
    if (isTRUE(signs[[k]] * theta[[k]] * wanted[[k]] < 0) && any(basis[k, ] == 1)) {
      signs <- signs * (-1)^basis[, which.max(basis[k, ])]
    }
    basis <- keeping_signs(basis, k)
  }
  theta <- theta * signs[seq_along(theta)]
  for (k in free[which((is_wanted & wanted * theta < 0)[free])]) {
    if (is_even_in_data(problem, theta, k)) signs[[k]] <- -signs[[k]]
  }
  signs
}

#' Whether no record's density depends on a parameter's sign, though the graph does not show it
#'
#' Each of two studies may have its own standard deviation, as in `abs(s1 * first + s2 * second)`.
#' @inheritParams symmetric_signs
#' @param k Integer: the parameter.
#' @noRd
is_even_in_data <- function(problem, theta, k) {
  terms <- problem$core$terms
  is_even <- terms$op %in% c(even_functions, "^") | vapply(terms$operands, anyDuplicated, 0) > 0
  is_under <- terms_needed(terms, vapply(terms$operands[is_even], `[[`, 0, 1))
  inputs <- terms$value[is_under & terms$op %in% c("parameter", "transformed")]
  may_be_even <- problem$core$parameters$input[[k]] %in% inputs || "external" %in% terms$op
  if (!may_be_even || !isTRUE(may_change_sign(problem$model, problem$parameters, theta)[[k]])) {
    return(FALSE)
  }
  # A numerical probe, not a proof: subjects get effects of either sign, up to 1 in size.
  scattered <- function(count, blocks) {
    outer(1:count, seq_along(unlist(blocks)), \(i, j) sin(i + j))
  }
  effects <- scattered(length(problem$units$ids), subject_blocks(problem$model))
  inner <- Map(problem$units$nested, nested_blocks(problem$model), f = function(level, blocks) {
    scattered(length(level$subject), blocks)
  })
  names(theta) <- problem$parameters$term
  densities <- function(theta) predict_rows(problem, theta, effects, inner)$log_density
  before <- densities(theta)
  after <- tryCatch(densities(replace(theta, k, -theta[[k]])), latentfim_error = \(error) NULL)
  any(is.finite(before)) && isTRUE(all.equal(before, after, tolerance = 1e-12))
}

#' The core's result with the signs of some random effects changed
#' @inheritParams with_signs_of
#' @param effects Character.
#' @noRd
with_negated_effects <- function(result, problem, effects) {
  columns <- which(unlist(subject_blocks(problem$model)) %in% effects)
  for (k in seq_along(problem$units$nested)) {
    at <- which(unlist(nested_blocks(problem$model)[[k]]) %in% effects)
    if (is_joint(problem)) {
      columns <- union(columns, joint_positions(problem)[[k]][, at])
    } else {
      result$group_effects[[k]]$effects[, at] <- -result$group_effects[[k]]$effects[, at]
    }
  }
  result$effects[, columns] <- -result$effects[, columns]
  result
}

#' Other maxima, less those within a standard error of the result's or of an earlier one
#' @param maxima List: the core's.
#' @inheritParams with_signs_of
#' @param free Integer: the free parameters.
#' @noRd
distinct_maxima <- function(maxima, result, free) {
  information <- result$inference$information$observed
  is_distinct <- function(k) {
    earlier <- rbind(result$theta, maxima$theta[seq_len(k - 1), , drop = FALSE])
    gaps <- (t(earlier) - maxima$theta[k, ])[free, , drop = FALSE]
    distances <- abs(colSums(gaps * replace(information, is.na(information), 0) %*% gaps))
    # Where the information is unknown, any difference counts.
    all(distances > 1 | colSums(gaps != 0 & is.na(diag(information))) > 0)
  }
  kept <- Filter(is_distinct, seq_along(maxima$log_likelihood))
  lapply(maxima, function(part) if (is.matrix(part)) part[kept, , drop = FALSE] else part[kept])
}
