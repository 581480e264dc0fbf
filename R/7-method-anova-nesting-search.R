# The search for values of a larger model that reproduce a smaller one (7-method-anova-nesting.R).

#' Deterministic numbers between -1 and 1 without a pattern; R's random stream is not used
#' @param count Number.
#' @param phase Number: each gives another series.
#' @noRd
pseudo_random <- function(count, phase) sin((seq_len(count) + phase)^2)

#' The equations that hold where the larger model is the smaller
#'
#' A point holds x, where the larger model's parameters are `centre + root$estimates %*% x`, and
#' then a matrix A, where its loadings are `root$effects %*% A`.
#' @inheritParams align_observations
#' @return List: the functions `unpack` (of a point) and `gaps` (of a point and a stage), some
#'   `starts`, and the flag `has_moments`.
#' @noRd
nesting_search <- function(small, large) {
  # Values away from the estimates, in case the larger model fixes a parameter at its estimate.
  values <- small$centre + drop(small$root$estimates %*% pseudo_random(length(small$centre), 0)) / 2
  held <- held_covariances(large)
  # A random effect of fixed variance needs a column even if the smaller model lacks that effect.
  count <- ncol(small$root$effects) + sum(diag(held) > 0, na.rm = TRUE)
  target <- arbitrary_loadings(small, count)
  subjects <- length(large$problem$units$ids)
  draws <- lapply(c(0, 0.5, 1)[c(TRUE, count > 0, count > 0)], function(size) {
    size * matrix(pseudo_random(subjects * count, size), subjects)
  })
  wanted <- side_rows(small, values, lapply(draws, function(z) z[small$partner, ] %*% t(target)))
  is_used <- is.finite(wanted[, "log_density"])
  # If no density is finite, keep every row: the gaps are then infinite and no nesting is found.
  is_used <- is_used | !any(is_used)
  wanted <- wanted[is_used, , drop = FALSE]
  root <- large$root
  first <- seq_along(large$centre)
  unpack <- function(point) {
    loadings <- point[seq_along(point) > length(first)]
    list(
      values = large$centre + drop(root$estimates %*% point[first]),
      loadings = root$effects %*% matrix(loadings, ncol(root$effects), count)
    )
  }
  gaps <- function(point, stage, at = unpack(point)) {
    found <- side_rows(large, at$values, lapply(draws, tcrossprod, at$loadings))[is_used, ]
    change <- found - wanted
    gaps <- c(
      if (stage == "density") change[, "log_density"] / (1 + abs(wanted[, "log_density"])),
      if (stage == "moments") change[, "mean"] / sqrt(wanted[, "variance"]),
      if (stage == "moments") log(abs(found[, "variance"] / wanted[, "variance"])),
      held_gaps(at$loadings, held, root$effects)
    )
    replace(gaps, !is.finite(gaps), Inf)
  }
  list(
    unpack = unpack,
    gaps = gaps,
    starts = nesting_starts(side_theta(small, values), target, large),
    has_moments = !"log_density" %in% families(large$fit$model) &&
      all(is.finite(wanted) & wanted[, "variance"] > 0)
  )
}

#' Loadings that give a side's random effects an arbitrary covariance that its model allows
#' @inheritParams side_theta
#' @param count Number of columns, the last of which may be zero.
#' @noRd
arbitrary_loadings <- function(side, count) {
  root <- side$root$effects
  held <- held_covariances(side, is_seen_only = FALSE)
  perturbation <- diag(ncol(root)) + pseudo_random(ncol(root)^2, 2) / 10
  loadings <- function(point) root %*% (perturbation + point)
  gaps <- function(point) c(0, held_gaps(loadings(point), held, root))
  found <- loadings(find_root(gaps, numeric(length(perturbation)), 1e-12))
  cbind(found, matrix(0, nrow(root), count - ncol(root)))
}

#' The entries of the random effects' covariance that a model does not estimate
#' @inheritParams side_theta
#' @param is_seen_only Flag: leave out the covariance of two effects that no subject has both of, as
#'   when each belongs to one sex, since any value of that covariance gives the same model.
#' @return Matrix, with NA for the other entries.
#' @noRd
held_covariances <- function(side, is_seen_only = TRUE) {
  fit <- side$fit
  held <- effects_covariance(subject_blocks(fit$model), replace(fit$theta, fit$parameters$free, NA))
  if (!is_seen_only || nrow(held) < 2) {
    return(held)
  }
  subject <- side$problem$records$subject[side$records]
  steps <- diag(sqrt(rowSums(side$root$effects^2)))
  density <- function(step) {
    side_rows(side, side$centre, list(rep(step, each = max(subject))))[, "log_density"]
  }
  unmoved <- density(0 * steps[, 1])
  is_moved <- apply(steps, 2, function(step) !(density(step) == unmoved) %in% TRUE)
  replace(held, crossprod(rowsum(is_moved + 0, subject)) == 0, NA)
}

#' How far loadings are from giving the covariances that a model holds
#' @param loadings Matrix with a row per random effect.
#' @param held Matrix from `held_covariances()`.
#' @param root Matrix: the side's `root$effects`, which sets the units.
#' @noRd
held_gaps <- function(loadings, held, root) {
  sizes <- tcrossprod(sqrt(rowSums(root^2)))
  ((tcrossprod(loadings) - held) / sizes)[!is.na(held) & sizes > 0]
}

#' Starts for the search: the smaller model's values matched by name, and the larger's estimates
#' @param theta Named numbers: the smaller's whole vector.
#' @param loadings Matrix: the smaller's, with its random effects' names.
#' @inheritParams align_observations
#' @noRd
nesting_starts <- function(theta, loadings, large) {
  terms <- names(large$centre)
  is_residual <- terms %in% large$fit$parameters$term[large$fit$parameters$kind == "residual"]
  named <- suppressWarnings(rescale(theta[terms], large$scales, "to"))
  shared <- ifelse(is.finite(named), named, large$centre)
  # A parameter that the smaller model lacks is most often zero under the null hypothesis.
  zeros <- ifelse(large$scales == "identity", 0, large$centre - 30 * is_residual)
  lacking <- ifelse(is.finite(named), named, zeros)
  root <- large$root$effects
  by_name <- loadings[match(rownames(root), rownames(loadings)), , drop = FALSE]
  by_name[is.na(by_name)] <- 0
  is_present <- rowSums(root^2) > 0
  steps <- function(root, change) if (length(change)) c(forwardsolve(root, change))
  effects <- steps(root[is_present, , drop = FALSE], by_name[is_present, , drop = FALSE])
  unique(lapply(list(lacking, shared, large$centre), function(values) {
    as.double(c(steps(large$root$estimates, values - large$centre), effects))
  }))
}
