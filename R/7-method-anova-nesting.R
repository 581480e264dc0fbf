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
