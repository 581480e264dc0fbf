# Converting mclust's fits.

# nolint start: object_name_linter.
#' @rdname as_latentfim
#' @export
as_latentfim.Mclust <- function(x, ...) {
  # nolint end
  check_no_dots(...)
  check_installed("mclust", "Converting this fit")
  if (!is.null(x$parameters$Vinv)) {
    refuse_structure("mclust's noise component")
  }
  form <- mclust_form(x)
  control <- attr(x$BIC, "control")
  has_prior <- !is.null(attr(x$BIC, "prior"))
  has_equal_weights <- isTRUE(control$equalPro)
  parameters <- x$parameters
  # mclust reports the classes' shares even where it held the weights equal.
  if (has_equal_weights) {
    parameters$pro <- rep(1 / x$G, x$G)
  }
  is_converged <- !is.null(control) && control$itmax[[1]] == .Machine$integer.max
  source <- list(
    origin = paste0("mclust's EM", if (has_prior) ", with a prior"),
    observations = x$n,
    parameters = x$df,
    density = mclust::dens(data = x$data, modelName = x$modelName, parameters = parameters),
    # Under a prior an EM step can lower the likelihood, so there is no range to check.
    log_likelihood = if (!has_prior) {
      one_step_ahead(x$loglik, if (is_converged) control$tol[[1]] else Inf)
    }
  )
  spread <- parameters$variance
  variance <- if (x$d > 1) asplit(spread$sigma, 3) else rep_len(spread$sigmasq, x$G)
  components <- list(mean = parameters$mean, variance = variance, weight = parameters$pro)
  held <- if (has_equal_weights) paste0("alpha", seq_len(x$G))
  convert_mixture(x$data, components, source, form, held)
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
