# `parameter_table()`: the table of a population analysis, and its layout for a report.

#' The table of parameters for a report
#'
#' Each parameter's estimate, precision and interval, with the coefficient of variation and the
#' shrinkage beside each variance. The result holds numbers. `format()` turns them into text with
#' headings, and that is how the table prints, at the console and in a knitr document.
#'
#' * `rse` is the standard error as a percentage of the estimate. For a variance it is that of the
#'   variance, and so about twice that of the standard deviation.
#' * `cv` is the coefficient of variation, in percent, of the parameter that a variance belongs to.
#'   It is \eqn{\sqrt{e^{\omega^2} - 1}} for a log-normal parameter, and \eqn{\sigma} for a
#'   proportional error.
#' * `shrinkage` is in percent, on the scale of standard deviations. For a random effect it is one
#'   minus the root mean square of its conditional means, over its standard deviation. For a
#'   parameter of a normal endpoint's residual variance it is one minus the root mean square of that
#'   endpoint's individual weighted residuals, without censored rows. NONMEM's FOCE takes both at
#'   the conditional modes, which gives slightly other values. Above 20 to 30%, plots of the
#'   individual estimates or residuals mislead (Savic and Karlsson 2009).
#'
#' A label is the one that the model has, such as a comment in a NONMEM stream, or else says what
#' kind of parameter it is.
#'
#' @param fit A fit of this package, or one of another that [as_latentfim()] knows.
#' @inheritParams derived
#' @param labels `NULL`, or character named by term: labels of your own, such as
#'   `c(Cl = "Clearance (L/h)")`.
#' @param back_transform Flag: give a parameter such as nlmixr2's `tcl` after the `exp()`, `expit()`
#'   or `probitInv()` that the model applies to it.
#' @param fixed Flag: list the fixed parameters too.
#' @param x A table.
#' @param digits Whole number: the significant digits of estimates and intervals.
#' @param ... Not used.
#' @return A data frame of class `latentfim_parameter_table`, with `term`, `label`, `estimate`,
#'   `rse`, `conf.low`, `conf.high`, `cv` and `shrinkage`. What does not apply is `NA`.
#' @references
#' Savic RM, Karlsson MO (2009). Importance of shrinkage in empirical Bayes estimates for
#' diagnostics: problems and solutions. *The AAPS Journal* 11, 558-569.
#' @examples
#' model <- mixed_model(conc ~ Dose / V * exp(-Cl / V * Time), c(V = 0.5, Cl = 0.04), "log")
#' fit <- fit_mixed(model, subset(Theoph, Time > 3), group = "Subject", information = "observed")
#' table <- parameter_table(fit, labels = c(V = "Volume (L/kg)", Cl = "Clearance (L/h/kg)"))
#' table
#' @examplesIf requireNamespace("knitr", quietly = TRUE)
#' knitr::kable(format(table, digits = 2))
#' @export
parameter_table <- function(
  fit,
  type = NULL,
  level = 0.95,
  method = c("wald", "profile", "calibrated"),
  labels = NULL,
  back_transform = FALSE,
  fixed = FALSE,
  censoring = NULL,
  control = saem_control()
) {
  fit <- as_latentfim(fit)
  method <- check_interval_method(method, names(match.call()))
  level <- check_fraction(level, "level")
  is_shown <- fit$parameters$free | check_flag(fixed, "fixed")
  terms <- fit$parameters$term
  table <- data.frame(term = terms, label = parameter_labels(fit, labels), estimate = fit$theta)
  type <- covariance_type(fit, type)
  errors <- sqrt(diag(vcov(fit, type = type)))[terms]
  ends <- table_intervals(method, fit, terms, level, type, censoring, control)
  if (check_flag(back_transform, "back_transform")) {
    steps <- 1e-4 * errors
    back <- function(values) after_links(fit$model, plain_terms(fit$parameters), values)
    table$estimate <- c(back(cbind(fit$theta)))
    ends <- back(ends)
    errors <- drop(back(fit$theta + outer(steps, c(-1, 1))) %*% c(-1, 1)) / 2e-4
  }
  table$rse <- unname(100 * errors / abs(table$estimate))
  table[c("conf.low", "conf.high")] <- matrix_columns(ends)
  table[c("cv", "shrinkage")] <- NA_real_
  if (inherits(fit, "latentfim_mixed_fit")) {
    table$cv <- unname(c(numeric(), coefficients_of_variation(fit))[terms])
    table$shrinkage <- 100 * shrinkage_by_parameter(fit)
  }
  structure(
    `rownames<-`(table[is_shown, ], NULL),
    class = c("latentfim_parameter_table", "data.frame"),
    level = level,
    method = method,
    fixed = terms[!fit$parameters$free]
  ) |>
    with_covariance_type(type)
}

#' A label for each of a fit's parameters, fixed ones too
#' @inheritParams parameter_table
#' @noRd
parameter_labels <- function(fit, labels) {
  terms <- fit$parameters$term
  if (length(labels) && (!is.character(labels) || anyNA(labels) || !has_unique_names(labels))) {
    abort("argument", "`labels` must be named strings, as in `c(Cl = \"Clearance\")`.")
  }
  check_known(names(labels), terms, "labels")
  found <- terms
  if (inherits(fit, "latentfim_mixed_fit")) {
    declared <- fit$model$parameters
    known <- c(stats::setNames(declared$label, declared$name), usual_labels(fit))
    found <- unname(known[!is.na(known)][plain_terms(fit$parameters)])
    class <- fit$parameters[["class"]] %||% rep(NA, length(terms))
    found <- ifelse(
      is.na(found),
      terms,
      paste0(found, ifelse(is.na(class), "", paste(", class", class)))
    )
  }
  replace(found, match(names(labels), terms), labels)
}

#' What kind of parameter each variance and covariance is, named by its term
#' @param fit A `latentfim_mixed_fit`.
#' @noRd
usual_labels <- function(fit) {
  model <- fit$model
  levels <- effect_levels(model)
  of_level <- function(blocks, prefix, between) {
    effects <- as.character(unlist(blocks))
    pairs <- covariance_pairs(blocks, prefix)
    stats::setNames(
      c(
        sprintf("Variance of %s between %s", effects, between),
        sprintf("Covariance of %s and %s", pairs[1, ], pairs[2, ])
      ),
      c(variance_terms(effects, prefix), colnames(pairs))
    )
  }
  residuals <- residual_parameters(model)
  kinds <- ifelse(residuals$error == "combined", "additive", residuals$error)
  kinds <- replace(kinds, residuals$power == 2, "proportional")
  endpoints <- endpoint_names(model)[residuals$endpoint]
  of_residuals <- paste0(
    c("Residual variance", "Residual SD")[residuals$exponent],
    ifelse(nzchar(endpoints), paste(" of", endpoints), ""),
    ifelse(kinds == "constant", "", paste0(", ", kinds)),
    recycle0 = TRUE
  )
  # Variances by a factor would share a label, and keep their names.
  of_residuals[of_residuals %in% of_residuals[duplicated(of_residuals)]] <- NA
  groups <- c("subjects", sub("^[.]occasion.*", "occasions", nested_columns(model)))
  c(
    unlist(unname(Map(of_level, levels, names(levels), groups))),
    `names<-`(of_residuals, residuals$term)
  )
}

#' The shrinkage that belongs to each parameter, or NA
#' @inheritParams usual_labels
#' @noRd
shrinkage_by_parameter <- function(fit) {
  found <- rep(NA_real_, length(fit$theta))
  if (!has_known_effects(fit)) {
    return(found)
  }
  levels <- effect_levels(fit$model)
  variances <- unlist(Map(
    \(blocks, prefix) variance_terms(unlist(blocks), prefix),
    levels,
    names(levels)
  ))
  plain <- plain_terms(fit$parameters)
  found <- unname(shrinkage(fit))[match(plain, variances)]
  problem <- problem_of(fit)
  residuals <- residual_parameters(fit$model)
  for (k in which(!is.na(normal_scales(fit$model)) | families(fit$model) == "mean")) {
    is_own <- plain %in% residuals$term[residuals$endpoint == k] | sets_dispersion(problem, k)
    type <- if (families(fit$model)[[k]] == "mean") "normalized" else "pearson"
    weighted <- quietly(plain_residuals(fit, type, "individual", k))
    found[is_own] <- 1 - sqrt(mean(weighted^2, na.rm = TRUE))
  }
  found
}

#' @rdname parameter_table
#' @export
format.latentfim_parameter_table <- function(x, digits = 3, ...) {
  warn_of_dots(...)
  digits <- check_count(digits, "digits", most = 15)
  level <- attr(x, "level")
  # A table that has lost columns has also lost what its headings need.
  if (
    is.null(level) || !all(c("term", "label", "estimate", "conf.low", "conf.high") %in% names(x))
  ) {
    return(format(plain_frame(x), digits = digits))
  }
  number <- function(values) {
    text <- formatC(signif(values, digits), digits, format = "fg", flag = "#")
    is_extreme <- is.finite(values) & values != 0 & abs(log10(abs(values))) > 6
    text[is_extreme] <- formatC(values[is_extreme], digits - 1, format = "e")
    sub("[.]$", "", trimws(text))
  }
  percent <- function(values) {
    if (any(is.finite(values))) ifelse(is.finite(values), sprintf("%.1f", values), "")
  }
  interval <- paste(number(x$conf.low), "to", number(x$conf.high))
  interval[is.na(x$conf.low) & is.na(x$conf.high)] <- ""
  interval[x$term %in% attr(x, "fixed") & !nzchar(interval)] <- "fixed"
  columns <- list(x$label, number(x$estimate), percent(x[["rse"]]), interval)
  columns <- c(columns, list(percent(x[["cv"]]), percent(x[["shrinkage"]])))
  names(columns) <- c(
    "Parameter",
    "Estimate",
    "RSE (%)",
    paste0(100 * level, "% CI"),
    "CV (%)",
    "Shrinkage (%)"
  )
  added <- plain_frame(x)[setdiff(names(x), parameter_columns)]
  list2DF(c(
    compact(columns),
    lapply(added, \(one) if (is.numeric(one)) number(one) else format(one))
  ))
}

parameter_columns <- c(
  "term",
  "label",
  "estimate",
  "rse",
  "conf.low",
  "conf.high",
  "cv",
  "shrinkage"
)

#' A table as a data frame of no other class
#' @inheritParams parameter_table
#' @noRd
plain_frame <- function(x) `class<-`(x, "data.frame")

#' @rdname parameter_table
#' @export
print.latentfim_parameter_table <- function(x, digits = 3, ...) {
  warn_of_dots(...)
  text <- format(x, digits)
  if (nrow(text) && ncol(text) > 1) {
    print_columns(text[[1]], text[-1])
  } else {
    print(text)
  }
  invisible(x)
}

# nolint start: object_name_linter.
#' @rawNamespace S3method(knitr::knit_print, latentfim_parameter_table)
knit_print.latentfim_parameter_table <- function(x, ...) {
  # nolint end
  warn_of_dots(..., .moot = c("options", "inline"))
  text <- format(x)
  table <- knitr::kable(text, "pipe", align = c("l", rep("r", ncol(text) - 1)))
  knitr::asis_output(paste(c("", table, "", table_footer(x), "", ""), collapse = "\n"))
}
