# Converting the Gaussian mixtures of mclust and of mixtools' `mvnormalmixEM()`.

#' Another package's Gaussian mixture at its estimates
#' @param y Matrix or data frame.
#' @param parts List as from `gaussian_parts()`, in that package's order.
#' @param form List: the arguments `covariance` and `shared` of `mixture_model()`.
#' @param source List: see `finish_conversion()`.
#' @param holds_weights Flag: whether the weights were not estimated.
#' @noRd
convert_gaussians <- function(y, parts, form, source, holds_weights = FALSE) {
  y <- if (NCOL(y) > 1) read_variables(y, "data") else as.vector(y)
  order <- order(parts$mean[1, ])
  model <- mixture_model("gaussian", length(order), NULL, form$covariance, form$shared)
  model <- with_columns(model, colnames(y))
  terms <- gaussian_terms(model)
  covariances <- parts$covariance[order]
  weights <- paste0("alpha", seq_along(order))
  values <- stats::setNames(
    c(
      parts$mean[, order],
      unlist(lapply(covariances, diag)),
      unlist(lapply(covariances, `[`, terms$pairs)),
      parts$weight[order]
    ),
    c(terms$mean, terms$variance, terms$covariance, weights)
  )
  theta <- values[mixture_parameters(model)$term]
  if (holds_weights) {
    model$fixed <- theta[utils::head(weights, -1)]
  }
  if (!is.null(source$posterior)) {
    source$posterior <- source$posterior[, order, drop = FALSE]
  }
  try_fewer <- has_matrices(model) && !holds_weights
  finish_conversion(mixture_fit_at(model, y, NULL, theta, try_fewer), source)
}

#' The kind of covariance that an mclust fit has
#' @param x An `Mclust`.
#' @return List: the arguments `covariance` and `shared` of `mixture_model()`.
#' @noRd
mclust_form <- function(x) {
  name <- x$modelName
  # The names with an X are those of a single component.
  if (!name %in% c("V", "E", "VVV", "EEE", "VVI", "EEI", "X", "XXX", "XXI")) {
    refuse_structure(
      "mclust's model ",
      quoted(name),
      ", which constrains the components' volume, shape or orientation. Fit with ",
      "`modelNames = c(\"VVV\", \"EEE\", \"VVI\", \"EEI\")`"
    )
  }
  list(
    covariance = if (endsWith(name, "I")) "diagonal" else "full",
    shared = startsWith(name, "E")
  )
}

#' Convert a fit of mixtools' `mvnormalmixEM()`
#' @param x A `mixEM`.
#' @param held The argument of `as_latentfim()`.
#' @noRd
convert_mvnormalmix <- function(x, held) {
  warn_ignored(if (!is.null(held)) "held", "`mvnormalmixEM()` holds no values")
  # mixtools stores a mean or a covariance that all components share without a list around it.
  if (!is.list(x$mu)) {
    refuse_structure("components with one mean, as from `mvnormalmixEM(arbmean = FALSE)`")
  }
  shared <- !is.list(x$sigma)
  convert_gaussians(
    x$x,
    list(
      mean = matrix(unlist(x$mu), ncol = length(x$mu)),
      covariance = if (shared) rep(list(x$sigma), length(x$mu)) else x$sigma,
      weight = x$lambda
    ),
    list(covariance = "full", shared = shared),
    list(origin = "mixtools' EM", observations = nrow(x$posterior), log_likelihood = x$loglik)
  )
}
