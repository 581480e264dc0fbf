# Covariate formulas without an intercept, such as `~ arm - 1`. A parameter's population value is
# its intercept, so it is then fixed at zero on the transformed scale.

#' Whether a formula leaves out the intercept
#' @param formula Formula or `terms`.
#' @noRd
lacks_intercept <- function(formula) {
  tryCatch(attr(stats::terms(formula), "intercept") == 0, error = function(error) FALSE)
}

#' The population values at which the absent intercepts are zero
#' @param covariates Named list of formulas.
#' @param scales Named character: the structural parameters' transforms.
#' @return Named numbers.
#' @noRd
zero_intercepts <- function(covariates, scales) {
  lacking <- names(covariates)[vapply(covariates, lacks_intercept, NA)]
  vapply(scales[names(scales) %in% lacking], function(scale) scale_functions(scale)$from(0), 0)
}

#' The argument `fixed`, with the absent intercepts that it does not hold already
#' @param parts List: the model's so far.
#' @inheritParams mixed_model
#' @noRd
with_zero_intercepts <- function(fixed, covariates, classes, parts) {
  if (!length(covariates)) {
    return(fixed)
  }
  scales <- stats::setNames(parts$parameters$scale, parts$parameters$name)
  zeros <- zero_intercepts(check_covariates(covariates, names(scales)), scales)
  fixed <- check_named_numbers(fixed, "fixed")
  c(fixed, zeros[setdiff(names(zeros), c(names(fixed), classes$vary))])
}

#' A model's fixed values without its absent intercepts, which follow from its covariates
#' @param model A `latentfim_mixed_model`.
#' @noRd
without_zero_intercepts <- function(model) {
  zeros <- zero_intercepts(model$covariates, model$transform)
  model$fixed[!(model$fixed == zeros[names(model$fixed)]) %in% TRUE]
}

#' Starts of the effects that stand in for absent intercepts, so that each subject begins as near to
#' the parameter's own start as they allow
#' @inheritParams without_zero_intercepts
#' @inheritParams with_covariates
#' @param codings Named list.
#' @return NULL or named numbers.
#' @noRd
intercept_starts <- function(model, matrices, codings) {
  is_lacking <- vapply(codings, function(coding) attr(coding$terms, "intercept") == 0, NA)
  unlist(lapply(intersect(names(codings)[is_lacking], names(model$start)), function(name) {
    to <- scale_functions(model$transform[[name]])$to
    design <- matrices[[name]]
    terms <- paste0(name, ".", colnames(design), recycle0 = TRUE)
    is_free <- !terms %in% names(model$fixed)
    shift <- rep(to(model$start[[name]]) - to(model$fixed[name]), nrow(design))
    if (any(is_free) && all(is.finite(shift))) {
      stats::setNames(qr.coef(qr(design[, is_free, drop = FALSE]), shift), terms[is_free])
    }
  }))
}
