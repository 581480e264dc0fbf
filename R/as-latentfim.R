#' Another package's fit as one of ours
#'
#' Rebuilds the model and evaluates its exact likelihood and information at that fit's estimates.
#' There is a warning if they are not at the maximum, as with REML or an approximate likelihood;
#' `update()` on the result then finds it. [fim()], [std_errors()] and [score_matrix()] convert a
#' fit by themselves.
#'
#' | package | fits | refused |
#' | --- | --- | --- |
#' | saemix | `saemix()` | several responses |
#' | nlme | `lme()`, `nlme()` | nested groups, `weights`, `correlation`, `pdIdent`, `pdCompSymm` |
#' | lme4 | `lmer()`, `nlmer()` | several grouping factors, prior weights |
#' | lme4 | `glmer()` | likewise; families other than binomial, Poisson and negative binomial |
#' | mclust | univariate `Mclust()` with `modelNames = "V"` | equal variances, a noise component |
#' | mixtools | `normalmixEM()` | equal variances or means |
#' | flexmix | Gaussian or Poisson, intercept only | regressors, groups, concomitant variables |
#'
#' Fixed effects keep the other package's names, such as `(Intercept)`. For nlme and lme4 the
#' converted fit holds the model matrices rather than the original columns, so it cannot predict for
#' new data.
#'
#' @param x A fit.
#' @param data For an nlme fit whose data can no longer be found: that data frame.
#' @param ... Passed to methods.
#' @return A fit, as from [fit_mixed()] or [fit_mixture()].
#' @examples
#' fit <- nlme::lme(distance ~ age, nlme::Orthodont, random = ~ 1 | Subject, method = "ML")
#' std_errors(fit, type = "observed")
#' summary(as_latentfim(fit))
#' @export
as_latentfim <- function(x, ...) UseMethod("as_latentfim")

#' @export
as_latentfim.default <- function(x, ...) {
  abort(
    "unsupported",
    "An object of class ",
    ticked(class(x)[[1]]),
    " is not a fit that latentfim knows. ",
    "See ?as_latentfim for those it does."
  )
}

#' @export
as_latentfim.latentfim_fit <- function(x, ...) check_fit(x)

#' Mark a fit as made from another package's, and raise its warnings
#' @param fit A `latentfim_fit`.
#' @param origin String: the package and its method.
#' @noRd
adopt_fit <- function(fit, origin) {
  fit$origin <- origin
  fit <- with_perfect_rows(fit)
  raise(fit_findings(fit))
  fit
}

#' A covariance matrix's entries under our names
#' @param blocks List of character vectors.
#' @param covariance Matrix with the random effects' names.
#' @noRd
covariance_terms <- function(blocks, covariance) {
  effects <- unlist(blocks)
  pairs <- covariance_pairs(blocks)
  c(
    stats::setNames(covariance[cbind(effects, effects)], paste0("omega2.", effects)),
    stats::setNames(covariance[t(pairs)], colnames(pairs))
  )
}

#' Another package's mixture at its estimates
#' @param y Numbers.
#' @param means,variances,weights Numbers, one per component; no variances for a Poisson mixture.
#' @inheritParams adopt_fit
#' @param frequencies NULL or numbers.
#' @noRd
adopt_mixture <- function(y, means, variances, weights, origin, frequencies = NULL) {
  if (anyDuplicated(variances)) {
    refuse_structure("components that are constrained to equal variances")
  }
  if (anyDuplicated(means)) {
    refuse_structure("components that are constrained to equal means")
  }
  model <- mixture_model(if (is.null(variances)) "poisson" else "gaussian", length(means))
  order <- order(means)
  theta <- c(means[order], variances[order], utils::head(weights[order], -1))
  names(theta) <- mixture_parameters(model)$term
  adopt_fit(mixture_fit_at(model, as.vector(y), frequencies, theta), origin)
}

#' @rdname as_latentfim
#' @export
as_latentfim.Mclust <- function(x, ...) {
  check_no_dots(...)
  if (x$d != 1) {
    refuse_structure("multivariate mixtures")
  }
  if (!is.null(x$parameters$Vinv)) {
    refuse_structure("mclust's noise component")
  }
  if (x$G > 1 && x$modelName != "V") {
    refuse_structure(
      "mclust's model ",
      quoted(x$modelName),
      " of equal variances. Fit with `modelNames = \"V\"`"
    )
  }
  adopt_mixture(
    x$data,
    x$parameters$mean,
    x$parameters$variance$sigmasq,
    x$parameters$pro,
    "mclust's EM"
  )
}

#' @rdname as_latentfim
#' @export
as_latentfim.mixEM <- function(x, ...) {
  check_no_dots(...)
  if (!identical(x$ft, "normalmixEM")) {
    refuse_structure("the fits of mixtools' `", x$ft, "()`")
  }
  count <- length(x$lambda)
  adopt_mixture(x$x, rep_len(x$mu, count), rep_len(x$sigma, count)^2, x$lambda, "mixtools' EM")
}

#' @rdname as_latentfim
#' @export
as_latentfim.flexmix <- function(x, ...) {
  check_no_dots(...)
  driver <- x@model[[1]]
  if (length(x@model) > 1) {
    refuse_structure("flexmix fits with several responses")
  }
  # Its subclasses are other models.
  if (!identical(class(driver)[[1]], "FLXMRglm")) {
    refuse_structure("flexmix's driver ", ticked(class(driver)))
  }
  if (!driver@family %in% c("gaussian", "poisson")) {
    refuse_structure("mixtures of the ", driver@family, " family")
  }
  if (!identical(colnames(driver@x), "(Intercept)")) {
    refuse_structure("mixtures of regressions")
  }
  if (any(driver@offset != 0)) {
    refuse_structure("mixtures with an offset")
  }
  if (length(x@group)) {
    refuse_structure("flexmix's grouped observations")
  }
  if (ncol(x@concomitant@x) > 1) {
    refuse_structure("concomitant variables")
  }
  parameter <- function(name) {
    unlist(lapply(x@components, function(part) part[[1]]@parameters[[name]]))
  }
  is_gaussian <- driver@family == "gaussian"
  adopt_mixture(
    driver@y,
    if (is_gaussian) parameter("coef") else exp(parameter("coef")),
    if (is_gaussian) parameter("sigma")^2,
    x@prior,
    "flexmix's EM",
    frequencies = if (length(x@weights)) x@weights
  )
}
