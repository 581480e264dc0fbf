# Converting saemix's models and data.

#' A saemix model and its data
#' @param model A `SaemixModel`.
#' @param data A `SaemixData`.
#' @param omega Matrix: the random effects' covariance, read where `model` does not estimate it.
#' @return List: `model`, `data`, `group`, and the `start` of the covariates' coefficients.
#' @noRd
from_saemix <- function(model, data, omega = model@omega.init) {
  if (missing(data) || !inherits(data, "SaemixData")) {
    abort("argument", "With a saemix model, `data` must come from `saemix::saemixData()`.")
  }
  table <- data@data[data@data[[data@name.mdv]] == 0, !duplicated(names(data@data))]
  parameters <- model@name.modpar
  start <- stats::setNames(model@psi0[1, ], parameters)
  type <- unique(model@modeltype)
  if (length(type) > 1) {
    abort("unsupported", "A saemix model with both kinds of `modeltype` needs `endpoints()`.")
  }
  is_structural <- type == "structural"
  if (is_structural) {
    warn_unused_censoring(table[[data@name.cens]], data@name.cens)
  }
  error <- if (is_structural) saemix_errors(model, table[[data@name.ytype]]) else "constant"
  betas <- saemix_coefficients(model, data)
  for (name in unique(betas$covariate)) {
    table[[name]] <- saemix_covariate(table[[name]], name, table[[data@name.group]])
  }
  by_parameter <- split(betas$covariate, betas$parameter)
  random <- saemix_blocks(model@covariance.model, parameters, omega)
  list(
    model = mixed_model(
      model@model,
      start = start,
      transform = stats::setNames(
        c("identity", "log", "probit", "logit")[model@transform.par + 1],
        parameters
      ),
      random = random$blocks,
      covariates = lapply(by_parameter, function(names) stats::reformulate(backquote(names))),
      error = error,
      fixed = c(start[model@fixed.estim == 0], random$held),
      predictors = c(data@name.predictors, data@name.cens, data@name.mdv, data@name.ytype),
      response = data@name.response,
      type = type,
      endpoint = if (length(error) > 1) data@name.ytype
    ),
    data = table,
    group = data@name.group,
    start = stats::setNames(betas$start, betas$term)
  )
}

#' A saemix model's error models, named by `ytype` if there are several
#' @inheritParams from_saemix
#' @param ytype Vector: the column.
#' @noRd
saemix_errors <- function(model, ytype) {
  errors <- model@error.model
  if (length(errors) == 1 && length(unique(ytype)) == 1) {
    return(errors)
  }
  if (!all(ytype %in% seq_along(errors))) {
    abort(
      "argument",
      "`ytype` must number the responses, and the saemix model needs an `error.model` for each. ",
      "saemix keeps only as many as `modeltype` has entries."
    )
  }
  stats::setNames(errors, seq_along(errors))
}

#' Warn that rows marked as censored are fitted as they stand, which is what saemix does
#' @param marks Vector: the column.
#' @param name String: its name.
#' @noRd
warn_unused_censoring <- function(marks, name) {
  count <- sum(marks != 0, na.rm = TRUE)
  if (count) {
    warn(
      "unused_censoring",
      "{ticked(name)} marks {counted(count, 'row')} as censored. ",
      "saemix fits them as observed values, and so does this model. To treat them as censored, ",
      "use `update(fit, censored = {quoted(name)})`."
    )
  }
}

#' Names as R code writes them
#' @param names Character.
#' @noRd
backquote <- function(names) vapply(lapply(names, as.name), deparse, character(1), backtick = TRUE)

#' The coefficients of a saemix model's covariates, in saemix's order
#' @inheritParams from_saemix
#' @return List: `parameter`, `covariate`, `term` and `start`.
#' @noRd
saemix_coefficients <- function(model, data) {
  pattern <- model@covariate.model
  covariates <- saemix_covariate_names(model, data)
  at <- which(pattern != 0, arr.ind = TRUE)
  if (any(at[, 1] > length(covariates))) {
    abort("argument", "The `covariate.model` has more rows than the data have covariates.")
  }
  betas <- list(parameter = model@name.modpar[at[, 2]], covariate = covariates[at[, 1]])
  given <- nrow(model@psi0)
  # The further rows of `psi0` go with the covariates that are used, and the last is repeated.
  row <- pmin(cumsum(rowSums(pattern != 0) > 0)[at[, 1]] + 1, given)
  betas$term <- paste0(betas$parameter, ".", backquote(betas$covariate), recycle0 = TRUE)
  betas$start <- model@psi0[cbind(row, at[, 2])] * (given > 1)
  betas
}

#' The covariate that each row of a saemix model's `covariate.model` stands for
#' @inheritParams from_saemix
#' @noRd
saemix_covariate_names <- function(model, data) {
  used <- names(model@Mcovariates)[-1]
  if (length(used)) {
    # A fitted model keeps only the covariates in use, and loses the name if there is just one.
    known <- model@name.cov
    names <- if (length(known) == 1) {
      known
    } else {
      known[match(used, make.names(c("id", known), unique = TRUE)[-1])]
    }
    check_known(names, data@name.covariates, "covariate.model", "data's covariates")
    return(names)
  }
  labels <- rownames(model@covariate.model)
  is_moved <- labels %in%
    data@name.covariates &
    labels != data@name.covariates[seq_along(labels)] &
    rowSums(model@covariate.model != 0) > 0
  if (any(is_moved, na.rm = TRUE)) {
    abort(
      "argument",
      "The rows of `covariate.model` are named {ticked(labels)}, but saemix takes them in the ",
      "order of the data's covariates, {ticked(data@name.covariates)}. Give them in that order."
    )
  }
  data@name.covariates
}

#' A covariate as saemix uses it
#' @param values Vector.
#' @param name String.
#' @param subject Vector: each row's.
#' @noRd
saemix_covariate <- function(values, name, subject) {
  if (!is.numeric(values)) {
    values <- as.factor(values)
    if (nlevels(values) > 2) {
      refuse_structure("one coefficient for ", ticked(name), ", which has more than two categories")
    }
    values <- as.integer(values) - 1
  }
  firsts <- values[match(subject, subject)]
  if (any(firsts != values, na.rm = TRUE)) {
    inform(
      "first_value",
      "{ticked(name)} varies within a subject. As in saemix, each subject's first value is used."
    )
  }
  replace(firsts, is.na(values), NA)
}

#' The blocks of a pattern of variances and covariances
#' @param pattern Matrix, not zero where an entry is estimated.
#' @param parameters Character.
#' @param omega Matrix: saemix leaves the other covariances at these values.
#' @return List: `blocks`, and the covariances `held` within them, as named values to fix.
#' @noRd
saemix_blocks <- function(pattern, parameters, omega = 0 * pattern) {
  dimnames(pattern) <- dimnames(omega) <- list(parameters, parameters)
  random <- parameters[diag(pattern) != 0]
  blocks <- linked_blocks((pattern != 0 | omega != 0)[random, random, drop = FALSE])
  pairs <- covariance_pairs(blocks)
  entries <- stats::setNames(omega[t(pairs)], colnames(pairs))
  list(blocks = blocks, held = entries[pattern[t(pairs)] == 0])
}
