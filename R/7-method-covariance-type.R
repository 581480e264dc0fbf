# Which kind of standard error a verb (a function that takes a fit) uses, and how its tables say so.

#' Choosing the kind of standard error
#'
#' [std_errors()] describes five kinds of standard error. Choose one for a fit with `information` in
#' [fit_mixed()], [fit_mixture()] or [as_latentfim()]. `update(fit, information = "corrected")`
#' changes the choice without fitting again. Every method then uses that kind, and so do other
#' packages that call [vcov()] or [tidy()], such as emmeans, car and mice.
#'
#' The first of these that is given decides:
#' 1. The `type` or `information` of the call, as in `vcov(fit, type = "observed")`.
#' 2. The fit's own choice. It is saved with the fit, and [update()][update.latentfim_fit] keeps it.
#' 3. `options(latentfim.information = )`. A fit that is made while this is set takes it as its own.
#' 4. The default. That is `"observed"` for [formulas with bars][latentfim-formulas] and NONMEM's
#'    runs, for the fits of [fit_individual()], for `predict()`, `simulate()`, [forecast()],
#'    [exposure()] and [dose_attainment()], and for the plot of correlations. Otherwise it is
#'    `"score"`.
#'
#' A sandwich is made of two information matrices, so under that choice [fim()] gives the observed
#' one. Profile, calibrated and bootstrap intervals do not depend on the choice. Nor does
#' whatever is defined by the likelihood's curvature: score tests, the search for covariates,
#' [influence][latentfim-influence], and a fit that serves as a [prior][normal_prior()].
#'
#' Printed tables end with the kind that they show, and hold it in their attribute `information`.
#' [vcov()] and [confint()] give plain matrices.
#'
#' @section Where the default would mislead:
#' If you have made no choice, a call that hands out standard errors tells you when they should not
#' be reported, and gives the line that chooses better ones. It warns if the score information is
#' singular, or if the score and the observed standard errors differ by more than 1.5 times. Failing
#' that, it gives a message of class `latentfim_message_information` if [information_test()] rejects
#' at 5%, and a fixed effect's sandwich standard error is over 10% larger than its observed one. Any
#' choice ends the message.
#'
#' @seealso `vignette("intervals")` says which kind to report.
#' @examples
#' model <- mixed_model(distance ~ a + b * age, start = c(a = 17, b = 0.6), random = "a")
#' fit <- fit_mixed(model, nlme::Orthodont, group = "Subject", information = "observed")
#' std_errors(fit)
#' tidy(update(fit, information = "corrected"), effects = "fixed")
#' @name latentfim-information
NULL

#' The type of `vcov()` that a verb is to use, with a message if that is a default which misleads
#' @param fit A `latentfim_fit`.
#' @param type NULL, or the verb's argument.
#' @param otherwise NULL, or a string: the verb's own default, in place of the model's.
#' @noRd
covariance_type <- function(fit, type = NULL, otherwise = NULL) {
  if (!is.null(type)) {
    return(check_choice(type, covariance_types, if (is.null(otherwise)) "type" else "information"))
  }
  type <- type_in_force(fit, otherwise)
  # Where the score and the observed errors disagree, the verb itself warns. One notice is enough.
  if (is.null(chosen_type(fit)) && !is_held(fit) && is.null(disagreement_finding(fit, type))) {
    for (note in describe_misfit(fit, type)) {
      inform("information", note)
    }
  }
  type
}

#' The type that holds where a call names none
#' @inheritParams covariance_type
#' @noRd
type_in_force <- function(fit, otherwise = NULL) {
  # The checks that guard "score" need the study's data, which a fit of new subjects lacks.
  default <- if (is_held(fit)) "observed" else fit$model[["information"]] %||% "score"
  chosen_type(fit) %||% otherwise %||% default
}

#' A type's name in a sentence, as in "Standard errors from the observed information"
#' @param type String.
#' @noRd
describe_covariance_type <- function(type) {
  switch(
    type,
    sandwich = "the sandwich",
    corrected = "the sandwich, corrected for few subjects",
    centered = "the centered score information",
    paste("the", type, "information")
  )
}

#' A table that says which standard errors it rests on
#' @param table Data frame.
#' @inheritParams describe_covariance_type
#' @noRd
with_covariance_type <- function(table, type) {
  structure(table, information = type, class = union("latentfim_errors", class(table)))
}

#' The line under such a table
#' @param type NULL or a string.
#' @noRd
covariance_footer <- function(type) {
  if (!is.null(type)) paste0("Standard errors from ", describe_covariance_type(type), ".")
}

#' That line, and one on the table's intervals if they do not come from its standard errors
#' @inheritParams with_covariance_type
#' @noRd
table_footer <- function(table) {
  intervals <- switch(
    attr(table, "method") %||% "wald",
    profile = "Intervals from the profile likelihood.",
    calibrated = "Intervals from the calibrated profile likelihood."
  )
  as.character(c(covariance_footer(attr(table, "information")), intervals))
}

#' @export
print.latentfim_errors <- function(x, ...) {
  NextMethod()
  writeLines(table_footer(x))
  invisible(x)
}

#' @export
`[.latentfim_errors` <- function(x, ...) {
  part <- NextMethod()
  # As with any data frame, choosing columns drops the attributes.
  if (is.data.frame(part) && is.null(attr(part, "information"))) without_label(part) else part
}

#' @export
rbind.latentfim_errors <- function(...) {
  parts <- compact(Filter(is.list, list(...)))
  differs <- function(name) length(unique(lapply(parts, attr, name))) > 1
  table <- rbind.data.frame(...)
  # The first table's headings and footer must not speak for rows that were made otherwise.
  for (name in Filter(differs, c("level", "method"))) {
    attr(table, name) <- NULL
  }
  attr(table, "fixed") <- unlist(lapply(parts, attr, "fixed"))
  if (differs("information")) without_label(table) else table
}

#' A table without the label of `with_covariance_type()`
#' @inheritParams with_covariance_type
#' @noRd
without_label <- function(table) {
  structure(table, information = NULL, class = setdiff(class(table), "latentfim_errors"))
}
