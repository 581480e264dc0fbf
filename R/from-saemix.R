# saemix's objects as ours.

#' Stop because another package's structure is not one we model
#' @param ... Strings: what it is.
#' @noRd
refuse_structure <- function(...) abort("unsupported", "latentfim does not model ", ..., ".")

#' A saemix model and its data
#' @param model A `SaemixModel`.
#' @param data A `SaemixData`.
#' @return List: `model`, `data`, `group`, and the `start` of the covariates' coefficients.
#' @noRd
from_saemix <- function(model, data) {
  if (missing(data) || !inherits(data, "SaemixData")) {
    abort("argument", "With a saemix model, `data` must come from `saemix::saemixData()`.")
  }
  table <- data@data[data@data[[data@name.mdv]] == 0, !duplicated(names(data@data))]
  if (length(model@error.model) > 1 || length(unique(table[[data@name.ytype]])) > 1) {
    refuse_structure("several responses (`ytype`)")
  }
  parameters <- model@name.modpar
  start <- stats::setNames(model@psi0[1, ], parameters)
  is_structural <- model@modeltype == "structural"
  is_censored <- is_structural && any(table[[data@name.cens]] != 0)
  betas <- saemix_coefficients(model, data)
  for (name in unique(betas$covariate)) {
    table[[name]] <- saemix_covariate(table[[name]], name)
  }
  by_parameter <- split(betas$covariate, betas$parameter)
  random <- saemix_blocks(model@covariance.model, parameters)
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
      error = if (is_structural) model@error.model else "constant",
      censored = if (is_censored) data@name.cens,
      fixed = c(start[model@fixed.estim == 0], random$zeros),
      predictors = c(data@name.predictors, data@name.cens, data@name.mdv, data@name.ytype),
      response = data@name.response,
      type = model@modeltype
    ),
    data = table,
    group = data@name.group,
    start = stats::setNames(betas$start, betas$term)
  )
}

#' Names as R code writes them
#' @param names Character.
#' @noRd
backquote <- function(names) vapply(lapply(names, as.name), deparse, character(1), backtick = TRUE)

#' The coefficients of a saemix model's covariates, in saemix's own order
#' @inheritParams from_saemix
#' @return List: `parameter`, `covariate`, `term` and `start`.
#' @noRd
saemix_coefficients <- function(model, data) {
  # A fitted model has kept only the rows of the covariates that it uses.
  pattern <- model@covariate.model
  covariates <- if (length(model@name.cov) == nrow(pattern)) {
    model@name.cov
  } else {
    data@name.covariates
  }
  at <- which(pattern != 0, arr.ind = TRUE)
  if (any(at[, 1] > length(covariates))) {
    abort("argument", "The `covariate.model` has more rows than the data have covariates.")
  }
  betas <- list(parameter = model@name.modpar[at[, 2]], covariate = covariates[at[, 1]])
  given <- nrow(model@psi0)
  c(
    betas,
    list(
      term = paste0(betas$parameter, ".", backquote(betas$covariate), recycle0 = TRUE),
      start = model@psi0[cbind(pmin(at[, 1] + 1, given), at[, 2])] * (given > 1)
    )
  )
}

#' A covariate as saemix uses it
#' @param values Vector.
#' @param name String.
#' @noRd
saemix_covariate <- function(values, name) {
  if (is.numeric(values)) {
    return(values)
  }
  values <- as.factor(values)
  if (nlevels(values) > 2) {
    refuse_structure("one coefficient for ", ticked(name), ", which has more than two categories")
  }
  as.integer(values) - 1
}

#' The blocks of a pattern of variances and covariances
#' @param pattern Matrix, not zero where an entry is estimated.
#' @param parameters Character.
#' @return List: `blocks`, and the `zeros` within them, as named values to fix.
#' @noRd
saemix_blocks <- function(pattern, parameters) {
  dimnames(pattern) <- list(parameters, parameters)
  random <- parameters[diag(pattern) != 0]
  linked <- pattern[random, random, drop = FALSE] != 0
  for (round in seq_along(random)) {
    linked <- linked %*% linked > 0
  }
  blocks <- unique(lapply(random, function(name) random[linked[name, ]]))
  pairs <- covariance_pairs(blocks)
  entries <- stats::setNames(pattern[t(pairs)], colnames(pairs))
  list(blocks = blocks, zeros = entries[entries == 0])
}

# nolint start: object_name_linter.
#' @rdname as_latentfim
#' @export
as_latentfim.SaemixObject <- function(x, ...) {
  # nolint end
  check_no_dots(...)
  results <- x@results
  if (!length(results@fixed.effects)) {
    abort("argument", "This saemix object has not been fitted.")
  }
  data <- x@data
  # For exponential error a fit holds the logarithm of the response.
  if (identical(x@model@error.model, "exponential")) {
    data@data[[data@name.response]] <- data@yorig
  }
  converted <- from_saemix(x@model, data)
  model <- converted$model
  covariance <- results@omega
  dimnames(covariance) <- list(names(model$start), names(model$start))
  theta <- c(
    stats::setNames(results@fixed.effects[results@indx.fix], names(model$start)),
    stats::setNames(results@fixed.effects[results@indx.cov], names(converted$start)),
    covariance_terms(model$blocks, covariance),
    stats::setNames(results@respar[1:2]^2, c("sigma2", "sigma2.prop"))
  )
  known <- c(mixed_parameters(model, list())$term, names(converted$start))
  theta <- theta[setdiff(known, names(model$fixed))]
  adopt_fit(
    mixed_fit_at(model, converted$data, converted$group, theta),
    "saemix, by stochastic approximation"
  )
}
