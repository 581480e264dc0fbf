# The methods of `fixef()`, `ranef()` and `VarCorr()`.

#' Fixed and random effects
#'
#' The two parts of a mixed-effects fit, through nlme's generics, which lme4 uses too. A subject's
#' random effects are not observed, so they are summarised by their mean and standard deviation
#' given that subject's data. `coef(fit, level = "individual")` turns these means into individual
#' parameters.
#'
#' @param object,x A fit from [fit_mixed()].
#' @param level `NULL` for the subjects, or a string: one of the model's `nested` columns.
#' @param sigma,... Not used: giving any of them gives a warning.
#' @return
#' * `fixef()`: the estimated population values and covariate effects.
#' * `ranef()`: a data frame with a row per subject of the random effects' conditional means, on the
#'   transformed scale. Its attribute `sd` is a matrix of their conditional standard deviations.
#'   For a `level` it has a row per group, and begins with the subject's and the group's labels.
#' * `VarCorr()`: the random effects' covariance matrix, nested ones included, with the attributes
#'   `stddev` and `correlation`, and `sc`, the residual standard deviations. If the variances differ
#'   between [latent_classes()], the result is a list with a matrix for each class.
#' @examples
#' model <- mixed_model(distance ~ a + b * (age - 11),
#'   start = c(a = 24, b = 0.6), random = list(c("a", "b"))
#' )
#' fit <- fit_mixed(model, nlme::Orthodont, group = "Subject")
#' fixef(fit)
#' head(ranef(fit))
#' head(attr(ranef(fit), "sd"))
#' VarCorr(fit)
#' @name latentfim-effects
#' @aliases fixef ranef VarCorr
#' @rawNamespace export(fixef, ranef, VarCorr)
NULL

# The generics are promises, so that nlme is loaded only when one is used.
.onLoad <- function(libname, pkgname) {
  namespace <- topenv()
  delayedAssign("fixef", nlme::fixef, assign.env = namespace)
  delayedAssign("ranef", nlme::ranef, assign.env = namespace)
  delayedAssign("VarCorr", nlme::VarCorr, assign.env = namespace)
}

# nolint start: object_name_linter.
#' @rdname latentfim-effects
#' @method fixef latentfim_mixed_fit
#' @rawNamespace S3method(nlme::fixef, latentfim_mixed_fit)
fixef.latentfim_mixed_fit <- function(object, ...) {
  # nolint end
  warn_of_dots(...)
  coef(object)[is_mean_parameter(object)]
}

# nolint start: object_name_linter.
#' @rdname latentfim-effects
#' @method ranef latentfim_mixed_fit
#' @rawNamespace S3method(nlme::ranef, latentfim_mixed_fit)
ranef.latentfim_mixed_fit <- function(object, level = NULL, ...) {
  # nolint end
  warn_of_dots(...)
  object <- check_fit(object)
  warn_of_unknown_effects(object)
  if (is.null(level) || identical(level, object$group)) {
    return(structure(as.data.frame(object$effects), sd = object$effect_deviations))
  }
  columns <- c(object$group, names(object[["nested_effects"]]))
  groups <- object$nested_effects[[check_choice(level, columns, "level")]]
  labels <- stats::setNames(groups[c("id", "label")], c(object$group, level))
  structure(data.frame(labels, groups$effects, check.names = FALSE), sd = groups$deviations)
}

# nolint start: object_name_linter.
#' @rdname latentfim-effects
#' @method VarCorr latentfim_mixed_fit
#' @rawNamespace S3method(nlme::VarCorr, latentfim_mixed_fit)
VarCorr.latentfim_mixed_fit <- function(x, sigma = 1, ...) {
  # nolint end
  warn_of_dots(...)
  x <- check_fit(x)
  warn_ignored(if (!isTRUE(all(sigma == 1))) "sigma", "the variances are already on their scale")
  spreads <- x$parameters$kind %in% c("variance", "covariance", "residual")
  if (all(is.na(x$parameters[["class"]][spreads]))) {
    return(variances_of_class(1, x))
  }
  lapply(stats::setNames(nm = seq_len(class_count(x))), variances_of_class, x)
}

#' The result of `VarCorr()` for one class
#' @param class Number.
#' @param fit A `latentfim_mixed_fit`.
#' @noRd
variances_of_class <- function(class, fit) {
  theta <- class_values(fit$parameters, fit$theta, class)
  covariance <- joint_covariance(fit$model, theta)
  deviations <- sqrt(diag(covariance))
  correlation <- ifelse(covariance == 0, 0, covariance / outer(deviations, deviations))
  diag(correlation) <- 1
  residuals <- residual_parameters(fit$model)
  structure(
    covariance,
    stddev = deviations,
    correlation = correlation,
    sc = theta[residuals$term]^(residuals$exponent / 2),
    class = c("latentfim_varcorr", "matrix", "array")
  )
}

#' Which free parameters describe a mean rather than a spread
#' @param fit A `latentfim_fit`.
#' @noRd
is_mean_parameter <- function(fit) {
  !fit$parameters$kind[fit$parameters$free] %in% c("variance", "covariance", "residual")
}

#' @export
print.latentfim_varcorr <- function(x, digits = 4, ...) {
  warn_of_dots(...)
  deviations <- c(attr(x, "stddev"), attr(x, "sc"))
  correlation <- attr(x, "correlation")
  columns <- list(
    Variance = significant(deviations^2, digits),
    SD = significant(deviations, digits)
  )
  for (k in which(colSums(correlation != 0 & lower.tri(correlation)) > 0)) {
    shown <- ifelse(seq_len(nrow(x)) > k, sprintf("%.3f", correlation[, k]), "")
    columns[[paste("Corr.", rownames(x)[[k]])]] <- c(shown, rep("", length(attr(x, "sc"))))
  }
  if (length(deviations)) {
    print_columns(names(deviations), columns)
  } else {
    writeLines("No random effects.")
  }
  invisible(x)
}
