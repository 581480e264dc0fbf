# Whether one fit's model is a special case of another's.
#
# Names and formulas do not settle this, since one model can be written in many ways. So the smaller
# model is taken at arbitrary values, and the larger is searched for parameters, and for a linear
# map between their random effects, that give every observation the same density.
#
# A *side* is one of the two fits, prepared for that search. *Loadings* are a matrix B that makes
# the random effects as B z from independent standard normal z. *Gaps* are the differences between
# the two models that the search drives to zero.

# The most by which an observation's two log-densities may differ: far above rounding error, and far
# below what a parameter worth testing does.
nesting_tolerance <- 1e-5

#' Where a smaller model lies within a larger one
#' @param small,large Two `latentfim_fit` of one class, to the same responses.
#' @return NULL if no nesting was found. Else a list of the larger model's parameters that are then
#'   on the `boundary` of their range, and of the parameters that are `idle`, having no effect.
#' @noRd
find_nesting <- function(small, large) UseMethod("find_nesting")

#' @export
find_nesting.latentfim_mixed_fit <- function(small, large) {
  if (class_count(large) > 1) {
    return(nesting_by_names(small, large))
  }
  sides <- share_group_effects(nesting_side(small), nesting_side(large))
  sides <- if (!is.null(sides)) align_observations(sides$small, sides$large)
  if (is.null(sides)) {
    return(NULL)
  }
  search <- nesting_search(sides$small, sides$large)
  for (start in search$starts) {
    # Means and variances are the easier to match, but only the densities decide.
    for (stages in list(c("moments", "density"), "density")[c(search$has_moments, TRUE)]) {
      point <- start
      for (stage in stages) {
        point <- find_root(function(point) search$gaps(point, stage), point, nesting_tolerance / 10)
      }
      if (max(abs(search$gaps(point, "density"))) < nesting_tolerance) {
        return(describe_nesting(search, point, sides$large))
      }
    }
  }
  NULL
}

#' One of the two fits, ready to be evaluated at other values
#' @param fit A `latentfim_mixed_fit`.
#' @return List: `fit`, `problem` and the observed `records`; the `scales` of the free parameters
#'   other than variances and covariances, and their estimates on those scales, `centre`; and in
#'   `root`, square roots of the covariance matrices of those `estimates` and of the random
#'   `effects`.
#' @noRd
nesting_side <- function(fit) {
  problem <- problem_of(fit)
  parameters <- fit$parameters
  is_moved <- parameters$free & !parameters$kind %in% c("variance", "covariance")
  scales <- stats::setNames(parameters$scale, parameters$term)[is_moved]
  terms <- names(scales)
  centre <- rescale(fit$theta[terms], scales, "to")
  # An estimate on a boundary is infinite on its scale, so no finite step would move the estimate.
  centre[!is.finite(centre)] <- 3 * sign(centre[!is.finite(centre)])
  slopes <- rescale(fit$theta[terms], scales, "slope")
  spread <- fit$covariance$observed[terms, terms, drop = FALSE] * outer(slopes, slopes)
  # An estimate that the data hardly determine would be moved out of all proportion.
  spread[which(scales != "identity" & diag(spread) > 1), ] <- NA
  omega <- effects_covariance(subject_blocks(fit$model), fit$theta)
  is_absent <- diag(omega) == 0 & variance_terms(rownames(omega)) %in% names(fit$model$fixed)
  effects <- covariance_root(omega)
  effects[is_absent, ] <- 0
  list(
    fit = fit,
    problem = problem,
    records = observed_records(problem),
    scales = scales,
    centre = centre,
    root = list(estimates = covariance_root(spread), effects = effects[, !is_absent, drop = FALSE])
  )
}

#' Give two sides the same arbitrary nested random effects, as `inner`; names must match in both
#' @param small,large Lists from `nesting_side()`.
#' @return List of the two sides, in which `large$spare` names the variances that the smaller model
#'   lacks; NULL if the nested effects do not match.
#' @noRd
share_group_effects <- function(small, large) {
  sides <- list(small = small, large = large)
  spreads <- lapply(sides, function(side) {
    parameters <- side$fit$parameters
    spreads <- parameters$term[parameters$kind %in% c("variance", "covariance")]
    setdiff(spreads, block_terms(subject_blocks(side$fit$model)))
  })
  held <- large$fit$model$fixed[names(large$fit$model$fixed) %in% spreads$large]
  in_small <- c(small$fit$model$fixed, (0 * held)[!names(held) %in% spreads$small])[names(held)]
  groups <- lapply(sides, function(side) {
    lapply(side$problem$units$nested[names(small$problem$units$nested)], `[`, c("subject", "label"))
  })
  is_within <- isTRUE(all(spreads$small %in% spreads$large, in_small == held))
  if (!is_within || !identical(groups$small, groups$large)) {
    return(NULL)
  }
  sides <- lapply(sides, function(side) {
    levels <- effect_levels(side$fit$model)[-1]
    side$inner <- Map(side$problem$units$nested, seq_along(levels), f = function(level, k) {
      terms <- variance_terms(unlist(levels[[k]]), names(levels)[[k]])
      draw <- function(term) {
        at <- match(term, spreads$small, 0)
        pseudo_random(length(level$subject), at) * if (at) sqrt(small$fit$theta[[term]]) else 0
      }
      do.call(cbind, lapply(terms, draw))
    })
    side
  })
  variances <- large$fit$parameters$term[large$fit$parameters$kind == "variance"]
  sides$large$spare <- intersect(setdiff(spreads$large, spreads$small), variances)
  sides
}

#' Values, each passed through a function of that value's scale
#' @param values Named numbers.
#' @param scales Character, one for each.
#' @param way String: an element of `scale_functions()`.
#' @noRd
rescale <- function(values, scales, way) {
  apply_one <- function(value, scale) scale_functions(scale)[[way]](value)
  values[] <- as.double(Map(apply_one, values, scales))
  values
}

#' A Cholesky factor of a covariance matrix, with 0.1 in place of unknown standard deviations
#' @param covariance Matrix, which may be singular or hold NA.
#' @return Triangular matrix of full rank.
#' @noRd
covariance_root <- function(covariance) {
  is_known <- (diag(covariance) > 0 & is.finite(diag(covariance))) %in% TRUE
  root <- diag(ifelse(is_known, sqrt(abs(diag(covariance))), 0.1), nrow(covariance))
  known <- tryCatch(t(chol(covariance[is_known, is_known, drop = FALSE])), error = function(e) NULL)
  if (!is.null(known) && all(diag(known) > 1e-7 * diag(root)[is_known])) {
    root[is_known, is_known] <- known
  }
  `rownames<-`(root, rownames(covariance))
}

#' Put two sides' observations in one order
#' @param small,large Lists from `nesting_side()`.
#' @return List of the two sides, in which `small$partner` is each subject's position in the larger
#'   model; NULL if the two models' random effects belong to different groups of observations.
#' @noRd
align_observations <- function(small, large) {
  sides <- list(small = small, large = large)
  keys <- lapply(sides, function(side) {
    records <- lapply(side$problem$records[c("response", "subject")], `[`, side$records)
    columns <- side$fit$data[side$problem$records$row[side$records], , drop = FALSE]
    c(
      list(.response = signif(records$response, 10), .id = side$problem$units$ids[records$subject]),
      Filter(function(column) is.atomic(column) && is.null(dim(column)), columns)
    )
  })
  if (!identical(keys$small$.response, keys$large$.response)) {
    as_text <- function(key) sort(as.character(key), na.last = TRUE)
    is_shared <- function(name) identical(as_text(keys$small[[name]]), as_text(keys$large[[name]]))
    shared <- Filter(is_shared, names(keys$small))
    for (name in names(sides)) {
      sorted <- do.call(order, lapply(unname(keys[[name]][shared]), as.character))
      sides[[name]]$records <- sides[[name]]$records[sorted]
    }
  }
  subjects <- lapply(sides, function(side) side$problem$records$subject[side$records])
  partner <- subjects$large[match(seq_along(small$problem$units$ids), subjects$small)]
  is_regrouped <- any(partner[subjects$small] != subjects$large, duplicated(partner))
  if (is_regrouped && ncol(small$root$effects)) {
    return(NULL)
  }
  sides$small$partner <- partner
  sides
}

#' The whole parameter vector at values of a side's `centre`
#' @param side List from `nesting_side()`.
#' @param values Named numbers, on the side's scales.
#' @noRd
side_theta <- function(side, values) {
  replace(side$fit$theta, names(values), rescale(values, side$scales, "from"))
}

#' Each observation's log-density, mean and variance under several draws of the random effects
#' @inheritParams side_theta
#' @param effects List of matrices with a row per subject.
#' @return Matrix with these three columns; NaN where the model cannot be evaluated.
#' @noRd
side_rows <- function(side, values, effects) {
  theta <- side_theta(side, values)
  columns <- c("log_density", "mean", "variance")
  at <- function(effects) {
    rows <- tryCatch(
      predict_rows(side$problem, theta, effects, side$inner),
      latentfim_error = function(error) NULL
    )
    column <- function(name) rows[[name]][side$records] %||% rep(NaN, length(side$records))
    do.call(cbind, lapply(stats::setNames(nm = columns), column))
  }
  do.call(rbind, lapply(effects, at))
}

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

#' The larger model's parameters that are on a boundary, or idle, under the null hypothesis
#' @param search List from `nesting_search()`.
#' @param point Numbers: its solution.
#' @inheritParams align_observations
#' @return List: see `find_nesting()`.
#' @noRd
describe_nesting <- function(search, point, large) {
  at <- search$unpack(point)
  is_without_effect <- function(term, value) {
    at$values[[term]] <- value
    max(abs(search$gaps(point, "density", at))) < 3 * nesting_tolerance
  }
  terms <- names(at$values)
  stays <- function(values) as.logical(Map(is_without_effect, terms, values))
  # On a boundary a small step changes nothing, but a return to the estimate does.
  is_flat <- stays(at$values + sqrt(rowSums(large$root$estimates^2)))
  is_idle <- is_flat & stays(large$centre)
  shares <- at$loadings / sqrt(rowSums(large$root$effects^2))
  is_zero <- rowSums(shares^2) < 1e-7
  variances <- variance_terms(rownames(shares))
  pairs <- covariance_pairs(lapply(subject_blocks(large$fit$model), function(block) {
    block <- setdiff(block, rownames(shares)[is_zero %in% c(TRUE, NA)])
    # A block with more effects than the loadings have columns has a singular covariance.
    block[length(block) > ncol(shares)]
  }))
  boundary <- c(terms[is_flat & !is_idle], large$spare, variances[which(is_zero)], colnames(pairs))
  list(boundary = intersect(names(coef(large$fit)), boundary), idle = terms[is_idle])
}

#' `find_nesting()` for fits with classes, which goes by their formulas and names
#' @inheritParams find_nesting
#' @noRd
nesting_by_names <- function(small, large) {
  # The error models may differ, since their parameters are compared by name.
  structure_of <- function(model) {
    endpoints <- lapply(model$observations$endpoints, \(part) {
      part[!grepl("^(error|residual)", names(part))]
    })
    statements <- lapply(c("terms", "symbols", "outputs", "fn"), \(name) model$statements[[name]])
    list(statements, endpoints, model$observations$column, model$transform, model$censored)
  }
  shared <- intersect(model_columns(small$model), model_columns(large$model))
  is_alike <- identical(structure_of(small$model), structure_of(large$model)) &&
    identical(small$data[shared], large$data[shared]) &&
    identical(small$ids, large$ids)
  named <- function(fit) {
    parameters <- fit$parameters
    ifelse(is.na(parameters$plain), parameters$term, parameters$plain)[parameters$free]
  }
  added <- !named(large) %in% named(small)
  held <- large$model$fixed
  is_within <- all(named(small) %in% named(large)) &&
    all(small$model$classes$vary %in% large$model$classes$vary) &&
    isTRUE(all(small$model$fixed[names(held)] == held))
  if (is_alike && is_within) {
    is_spread <- large$parameters$kind[large$parameters$free] %in% c("variance", "residual")
    list(boundary = names(coef(large))[added & is_spread])
  }
}

#' @export
find_nesting.latentfim_mixture_fit <- function(small, large) {
  models <- list(small$model, large$model)
  kinds <- lapply(models, function(model) list(model$family, sort(model[["columns"]])))
  if (!identical(kinds[[1]], kinds[[2]])) {
    return(NULL)
  }
  is_tied <- large$model$shared && !small$model$shared && class_count(large) > 1
  known <- lapply(models, known_values)
  is_held <- !is.na(known[[2]])
  holds_same <- isTRUE(all(known[[1]][is_held] == known[[2]][is_held]))
  if (!is_tied && holds_same) {
    zeros <- if (small$model$family == "poisson") names(which(small$model$fixed == 0))
    list(boundary = intersect(names(coef(large)), zeros))
  }
}

#' Every value that a mixture's model fixes, and NA for the others
#' @param model A `latentfim_mixture_model`.
#' @return Numbers, in an order that depends on neither the covariance's kind nor the columns'
#'   order.
#' @noRd
known_values <- function(model) {
  theta <- override(mixture_parameters(model), numeric(), model$fixed, "fixed")
  if (model$family == "poisson") {
    return(theta)
  }
  parts <- gaussian_parts(model, theta)
  order <- order(model[["columns"]] %||% 1)
  c(parts$mean[order, ], unlist(lapply(parts$covariance, `[`, order, order)), parts$weight)
}
