# The elements that mixed-effects and mixture fits share, built from the core's result.

variability_kinds <- c("variance", "covariance", "residual")

#' The parts of a fit that come straight from the core
#' @param model A `latentfim_model`.
#' @param parameters List from `new_parameters()`.
#' @param result List returned by the core.
#' @param control NULL, or the list from `saem_control()`.
#' @return List.
#' @noRd
new_fit <- function(model, parameters, result, control) {
  terms <- parameters$term[parameters$free]
  theta <- stats::setNames(result$theta, parameters$term)
  theta[names(model$fixed)] <- model$fixed
  diagnosis <- result$diagnosis
  inference <- describe_inference(result$inference, terms, diagnosis)
  inference$flags$not_smooth <- terms[diagnosis$not_smooth]
  inference$flags$on_corner <- terms[diagnosis$on_corner]
  diagnosis[c("unbounded", "not_smooth", "on_corner", "edges", "unsolved")] <- NULL
  diagnosis$rounding <- result$inference$rounding
  diagnosis$rules <- c("exact", "quadrature", "importance sampling")[diagnosis$rules]
  saem <- result$stochastics
  if (!is.null(saem)) {
    saem$information <- lapply(saem$information, `dimnames<-`, list(terms, terms))
    saem$trace <- lapply(saem$trace, `colnames<-`, terms)
  }
  c(
    list(
      format_version = format_version,
      model = model,
      control = control,
      parameters = parameters,
      theta = theta,
      coefficients = theta[terms],
      log_likelihood = result$log_likelihood,
      is_refined = is.null(saem) || control$refine || !is.na(result$log_likelihood),
      saem = saem,
      diagnosis = diagnosis,
      other_maxima = other_maxima(result, parameters),
      log = keep_log(result[["log"]], parameters$term)
    ),
    inference,
    compact(list(covariance_type = information_option()))
  )
}

#' The core's matrices with names, and NA for parameters that they do not determine
#' @param inference List returned by the core.
#' @param terms Character: the free parameters.
#' @param diagnosis NULL, or the core's list: which parameters are `unbounded`, and in `edges` which
#'   boundary each parameter is on.
#' @return List: `information`, `covariance` and `relative_error` by type, and `flags`.
#' @noRd
describe_inference <- function(inference, terms, diagnosis = NULL) {
  unbounded <- terms[diagnosis$unbounded]
  edges <- stats::setNames(diagnosis$edges %||% character(), terms[seq_along(diagnosis$edges)])
  is_on_boundary <- inference$boundary & !terms %in% unbounded
  blanked <- function(matrix, unknown) {
    matrix[unknown, ] <- NA
    matrix[, unknown] <- NA
    `dimnames<-`(matrix, list(terms, terms))
  }
  unknown <- function(covariance) covariance$undetermined | terms %in% unbounded
  list(
    information = lapply(inference$information, blanked, is_on_boundary),
    covariance = lapply(inference$covariances, function(one) blanked(one$matrix, unknown(one))),
    relative_error = lapply(inference$covariances, function(one) {
      replace(one$relative_error, unknown(one), NA)
    }),
    flags = list(
      boundary = terms[is_on_boundary],
      edges = edges[edges != "inside"],
      unidentified = terms[inference$unidentified & !inference$boundary & !terms %in% unbounded],
      not_concave = terms[inference$not_concave],
      unbounded = unbounded,
      is_noise_limited = inference$noise_limited
    )
  )
}

#' The log-likelihood with which a fit's other maxima compare: with any prior, but before REML
#' @param fit A `latentfim_fit`.
#' @noRd
searched_maximum <- function(fit) {
  if (is.null(fit[["penalty"]])) {
    return(c(logLik(fit)))
  }
  fit$penalty[["unrestricted_maximum"]] %||% penalised_likelihood(fit)
}

#' The maxima that a fit did not return
#' @param result List returned by the core.
#' @param parameters List from `new_parameters()`.
#' @return NULL, or a list: `log_likelihood`, `is_mirror`, and `estimates` with a row for each.
#' @noRd
other_maxima <- function(result, parameters) {
  found <- result$maxima
  if (length(found$log_likelihood)) {
    estimates <- `colnames<-`(found$theta, parameters$term)[, parameters$free, drop = FALSE]
    c(found[c("log_likelihood", "is_mirror")], list(estimates = estimates))
  }
}

#' Which free parameters describe a mean rather than a spread
#' @param fit A `latentfim_fit`.
#' @noRd
is_mean_parameter <- function(fit) {
  !fit$parameters$kind[fit$parameters$free] %in% c(variability_kinds, "shape")
}

#' Whether a fit holds its population's values, as those of `fit_individual()` do
#' @param fit NULL, or a `latentfim_fit`.
#' @noRd
is_held <- function(fit) inherits(fit, "latentfim_individual_fit")
