# The kind of standard error that a user has chosen for a fit, which is its `covariance_type`.

information_types <- c("score", "observed", "centered")
covariance_types <- c(information_types, "sandwich", "corrected")

#' The argument `information`: NULL or a type of `vcov()`
#' @param information The argument.
#' @noRd
check_information <- function(information) {
  # A wrong option must not be blamed on an argument that the user never gave.
  option <- information_option()
  if (identical(information, option) || is.null(information)) {
    return(information)
  }
  check_choice(information, covariance_types, "information")
}

#' The option that chooses the standard errors, or NULL
#' @noRd
information_option <- function() {
  option <- getOption("latentfim.information")
  if (!is.null(option)) check_choice(option, covariance_types, "options(latentfim.information)")
}

#' A fit with a choice of standard errors
#' @param fit A `latentfim_fit`.
#' @param information NULL for no choice, or a string. It is checked before `fit` is evaluated.
#' @noRd
with_information <- function(fit, information) {
  information <- check_information(information)
  fit$covariance_type <- information
  fit
}

#' The type that the fit or the option chooses; NULL if neither does
#' @inheritParams with_information
#' @noRd
chosen_type <- function(fit) fit[["covariance_type"]] %||% information_option()

#' A sentence on how to store a type in the fit
#' @param type String.
#' @noRd
choice_advice <- function(type) {
  fill_in("To use it everywhere: `fit <- update(fit, information = {quoted(type)})`.")
}

#' The degrees of freedom of the corrected sandwich
#' @param fit A `latentfim_fit`.
#' @noRd
sandwich_degrees <- function(fit) {
  if (is_held(fit)) {
    return(fit[["sandwich_degrees"]] %||% NA)
  }
  between <- function(coding, parameter) {
    constant <- paste0(
      parameter,
      ".",
      setdiff(coding$columns, coding[["varying"]]),
      recycle0 = TRUE
    )
    sum(!constant %in% names(fit$model$fixed)) - lacks_intercept(coding$terms)
  }
  # Each subject informs every parameter's regression, so the largest of those sets the count.
  counts <- unlist(Map(between, fit[["codings"]], names(fit[["codings"]])))
  used <- if (fit$n_observations == fit$n_subjects) {
    sum(is_mean_parameter(fit))
  } else {
    fit$model[["design"]]$between %||% (1 + max(0, counts))
  }
  if (fit$n_subjects > used) fit$n_subjects - used else NA
}

#' The degrees of freedom of the quantile in Wald's interval
#' @inheritParams sandwich_degrees
#' @param type String.
#' @noRd
interval_degrees <- function(fit, type) {
  if (check_choice(type, covariance_types, "type") == "corrected") sandwich_degrees(fit) else Inf
}

#' A fit's covariance of any type
#' @inheritParams interval_degrees
#' @noRd
covariance_of <- function(fit, type) {
  if (!is.null(fit$covariance[[type]])) {
    return(fit$covariance[[type]])
  }
  fit$covariance$sandwich * fit$n_subjects / sandwich_degrees(fit)
}
