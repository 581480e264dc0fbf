# The estimates' uncertainty as a normal distribution, in coordinates that have no limits: each
# parameter's `scale`, standard deviations for variances, and for covariances Fisher's transform
# of the (partial) correlations.

# On the log scale, a variance that is barely above zero would be drawn thousands of times too
# large.
root_scale <- list(to = sqrt, from = function(x) x^2, slope = function(x) 0.5 / sqrt(x))

#' The distribution of a fit's estimates
#' @param fit A `latentfim_mixed_fit`.
#' @param information String: the type of `vcov()`.
#' @return List: the function `at` from standard normal values to a whole vector, their number
#'   `size`, the `blocks` of correlated effects, and the `vague` terms, whose standard error exceeds
#'   their estimate.
#' @noRd
estimate_distribution <- function(fit, information) {
  covariance <- vcov(fit, type = check_choice(information, covariance_types, "information"))
  unknown <- rownames(covariance)[is.na(diag(covariance))]
  if (length(setdiff(unknown, fit$flags$boundary))) {
    abort(
      "no_uncertainty",
      "The uncertainty cannot be carried over, ",
      "since there is no standard error for {ticked(setdiff(unknown, fit$flags$boundary))}."
    )
  }
  theta <- fit$theta
  blocks <- covariance_blocks(fit, setdiff(rownames(covariance), unknown))
  held <- c(unknown, unlist(lapply(blocks, \(block) setdiff(block$pairs, block$moving))))
  moving <- setdiff(rownames(covariance), held)
  scales <- stats::setNames(fit$parameters$scale, names(theta))[moving]
  is_spread <- fit$parameters$kind[match(moving, names(theta))] %in% c("variance", "residual")
  functions <- replace(lapply(scales, scale_functions), is_spread, list(root_scale))
  centre <- vapply(moving, function(term) functions[[term]]$to(theta[[term]]), 0)
  for (block in blocks) {
    centre[block$moving] <- atanh(block$correlations[block$moving])
  }
  from <- function(values) {
    theta[moving] <- unlist(Map(function(scale, value) scale$from(value), functions, values))
    for (block in blocks) {
      theta[block$free] <- block_covariances(block, values, theta)[block$free]
    }
    theta
  }
  errors <- sqrt(diag(covariance))[moving]
  # Steps and rows are scaled, so that the parameters' units do not matter.
  steps <- vapply(moving, function(term) functions[[term]]$slope(theta[[term]]), 0) * errors
  steps[unlist(lapply(blocks, `[[`, "moving"))] <- 0.1
  # A standard error beyond `widest` leaves even the parameter's magnitude unknown.
  widest <- ifelse(is_spread, 2 * centre, ifelse(scales == "identity", Inf, 1))
  is_vague <- scales == "log" & steps > widest
  steps <- pmin(steps, widest)
  slope <- function(k) {
    step <- replace(0 * centre, k, 1e-4 * steps[[k]])
    (from(centre + step) - from(centre - step))[moving] / (2e-4 * errors)
  }
  root <- matrix(0, 0, 0)
  if (length(moving)) {
    spectrum <- eigen(stats::cov2cor(covariance[moving, moving, drop = FALSE]), symmetric = TRUE)
    root <- spectrum$vectors %*% (sqrt(pmax(spectrum$values, 0)) * t(spectrum$vectors))
    root <- steps * solve(matrix(vapply(seq_along(moving), slope, centre), length(moving)), root)
  }
  list(
    at = function(standard) from(centre + drop(root %*% standard)),
    size = length(moving),
    blocks = blocks,
    vague = moving[is_vague]
  )
}

#' The blocks of correlated effects, of every level and class
#' @inheritParams estimate_distribution
#' @param known Character: the free parameters that have a standard error.
#' @return List of lists: the names of the `variances` and of the covariances, `pairs`; the
#'   covariances that are `free`, and those that are drawn, `moving`; and the `correlations`, which
#'   are `partial` if all are drawn.
#' @noRd
covariance_blocks <- function(fit, known = character()) {
  levels <- effect_levels(fit$model)
  describe <- function(effects, prefix, class) {
    at <- class_positions(fit$parameters, class)
    term <- function(plain) fit$parameters$term[at[plain]]
    pairs <- term(colnames(covariance_pairs(list(effects), prefix)))
    block <- list(variances = term(paste0("omega2.", prefix, effects)), pairs = pairs)
    block$free <- intersect(pairs, names(fit$coefficients))
    correlation <- block_correlation(block, fit$theta)
    is_regular <- min(eigen(correlation, TRUE, TRUE)$values) > 1e-8
    is_spread <- outer(fit$theta[block$variances], fit$theta[block$variances]) > 0
    block$moving <- intersect(pairs[is_spread[lower.tri(is_spread)] & is_regular], known)
    block$partial <- length(block$moving) == length(pairs)
    if (block$partial) {
      factor <- t(chol(correlation))
      correlation <- factor / sqrt(t(apply(factor^2, 1, function(row) rev(cumsum(rev(row))))))
    }
    c(block, list(correlations = stats::setNames(correlation[lower.tri(correlation)], pairs)))
  }
  blocks <- list()
  for (k in seq_along(levels)) {
    for (effects in Filter(function(members) length(members) > 1, levels[[k]])) {
      of_class <- function(class) describe(effects, names(levels)[[k]], class)
      blocks <- c(blocks, lapply(seq_len(class_count(fit)), of_class))
    }
  }
  unique(blocks)
}

#' A block's correlation matrix; an effect with no variance is correlated with none
#' @param block List from `covariance_blocks()`.
#' @param theta Named numbers: the whole vector.
#' @noRd
block_correlation <- function(block, theta) {
  products <- sqrt(outer(theta[block$variances], theta[block$variances]))
  lower <- replace(0 * products, lower.tri(products), theta[block$pairs])
  unname(ifelse(products > 0, (lower + t(lower)) / products, 0) + diag(nrow(products)))
}

#' A block's covariances at some coordinates
#' @inheritParams block_correlation
#' @param values Named numbers: the coordinates.
#' @noRd
block_covariances <- function(block, values, theta) {
  size <- length(block$variances)
  entries <- replace(block$correlations, block$moving, tanh(values[block$moving]))
  correlation <- replace(diag(size), lower.tri(diag(size)), entries)
  if (block$partial) {
    left <- t(apply(1 - correlation^2, 1, function(row) cumprod(c(1, row))[seq_len(size)]))
    correlation <- tcrossprod(correlation * sqrt(left))
  }
  covariance <- correlation * sqrt(outer(theta[block$variances], theta[block$variances]))
  stats::setNames(covariance[lower.tri(covariance)], block$pairs)
}

#' Whole vectors drawn from the distribution of a fit's estimates
#' @inheritParams estimate_distribution
#' @param spread List from `estimate_distribution()`.
#' @param count,seed Numbers.
#' @return List of named numbers.
#' @noRd
draw_parameters <- function(fit, spread, count, seed) {
  if (length(spread$vague)) {
    warn(
      "vague",
      "The standard error exceeds the estimate for {ticked(spread$vague)}, ",
      "so some draws are many times too large and may set the outer percentiles."
    )
  }
  # Weights, and blocks with a fixed covariance, have limits that the coordinates do not enforce.
  limited <- Filter(function(block) !block$partial, spread$blocks)
  is_possible <- function(theta) {
    lowest <- function(block) min(eigen(block_correlation(block, theta), TRUE, TRUE)$values)
    all(is.finite(theta)) &&
      sum(theta[fit$parameters$kind == "weight"]) < 1 &&
      all(vapply(limited, lowest, 0) > -1e-12)
  }
  drawn <- list()
  for (round in 1:50) {
    request <- list(count = count * spread$size, seed = c(seed, 0, round))
    standard <- matrix(call_core("standard_normals", request)$values, ncol = count)
    drawn <- c(drawn, Filter(is_possible, lapply(matrix_columns(standard), spread$at)))
    if (length(drawn) >= count) {
      return(drawn[seq_len(count)])
    }
  }
  abort("no_uncertainty", "Nearly all draws of the weights or covariances are out of their range.")
}
