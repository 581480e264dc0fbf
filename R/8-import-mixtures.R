# Rebuilding other packages' finite mixtures. A mixture of regressions becomes a mixed model with
# latent classes.

#' Another package's mixture at its estimates
#' @param y Numbers, a matrix or a data frame.
#' @param components List, by component in that package's order: the `mean`, as numbers or columns;
#'   the `variance`, as numbers or matrices, or NULL for a Poisson mixture; and the `weight`.
#' @param source List: see `finish_conversion()`.
#' @param form List: any of the arguments `covariance` and `shared` of `mixture_model()`.
#' @param held NULL or character: our names of the values that were not estimated.
#' @param frequencies NULL or numbers.
#' @noRd
convert_mixture <- function(y, components, source, form = list(), held = NULL, frequencies = NULL) {
  y <- if (NCOL(y) > 1) read_variables(y, "data") else as.vector(y)
  count <- length(components$weight)
  means <- matrix(components$mean, ncol = count)
  order <- order(means[1, ])
  family <- if (is.null(components$variance)) "poisson" else "gaussian"
  model <- with_columns(do.call(mixture_model, c(list(family, count), form)), colnames(y))
  variances <- lapply(components$variance[if (isTRUE(form$shared)) 1 else order], as.matrix)
  values <- c(
    means[, order],
    unlist(lapply(variances, diag)),
    unlist(lapply(variances, `[`, gaussian_terms(model)$pairs)),
    components$weight[order][-count]
  )
  theta <- stats::setNames(values, mixture_parameters(model)$term)
  model$fixed <- theta[names(theta) %in% held]
  source$posterior <- source$posterior[, order, drop = FALSE]
  try_fewer <- has_matrices(model) && !length(held)
  finish_conversion(mixture_fit_at(model, y, frequencies, theta, try_fewer), source)
}

#' The range of the log-likelihood at estimates that are one EM step beyond the reported value
#' @param reported Number.
#' @param tolerance Number: the relative gain at which EM stopped; Inf if it stopped for another
#'   reason.
#' @noRd
one_step_ahead <- function(reported, tolerance) {
  reported + c(0, 100 * tolerance * (1 + abs(reported)))
}

#' A mixture of regressions at its estimates
#' @param peer List: the response `y`, the model matrix `x`, `family`, and any `group`, `offset` and
#'   `size`; a `recipe`; with a column per class, the `coefficients` and the `odds`, whose rows go
#'   with a column of ones and those of `concomitants`; `sigma2` by class; and the names that
#'   `vary`.
#' @param source List: see `finish_conversion()`.
#' @noRd
convert_regressions <- function(peer, source) {
  values <- rbind(`rownames<-`(peer$coefficients, colnames(peer$x)), sigma2 = peer$sigma2)
  order <- order(values[peer$vary[[1]], ])
  count <- length(order)
  linear <- linear_predictor(peer$x, peer$x[, 0, drop = FALSE])
  sum <- if (is.null(peer$offset)) linear$sum else call("+", linear$sum, quote(.offset))
  right <- switch(
    peer$family,
    gaussian = sum,
    poisson = bquote(dpois(exp(.(sum)))),
    binomial = bquote(dbinom(.size, plogis(.(sum))))
  )
  extra <- compact(list(.group = peer$group, .offset = peer$offset, .size = peer$size))
  data <- list2DF(c(list(.response = c(peer$y)), extra, linear$columns, peer$concomitants))
  membership <- if (length(peer$concomitants)) {
    stats::reformulate(backquote(names(peer$concomitants)))
  }
  model <- mixed_model(
    stats::as.formula(call("~", quote(.response), right), env = baseenv()),
    stats::setNames(rowMeans(peer$coefficients), colnames(peer$x)),
    random = NULL,
    classes = latent_classes(count, peer$vary, membership)
  )
  group <- if (length(peer$group)) ".group"
  parameters <- bind_data(model, data, group)$parameters
  theta <- numeric(length(parameters$term))
  for (class in seq_len(count)) {
    at <- class_positions(parameters, class)
    theta[at] <- values[names(at), order[[class]]]
  }
  odds <- peer$odds[, order, drop = FALSE] - peer$odds[, order[[count]]]
  weights <- exp(odds[1, ]) / sum(exp(odds[1, ]))
  theta[is.na(parameters[["plain"]])] <- c(weights[-count], odds[-1, -count])
  fit <- mixed_fit_at(model, data, group, stats::setNames(theta, parameters$term))
  fit$model$data_rules$recipe <- peer$recipe
  finish_conversion(fit, source)
}
