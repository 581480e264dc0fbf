# A fit's linear predictors: the fixed terms of a formula with bars, or a parameter's covariates.
# Tests of terms and marginal means read either in one form, a `predictor`.

#' One of a fit's linear predictors
#' @param fit A `latentfim_fit`.
#' @param parameter NULL for the only one, or a string: the parameter whose covariates are meant.
#' @param name String: the argument that names it.
#' @return List: the `coding` and its `terms`; the `link`; for covariates, their `parameter`; and
#'   for each column of the whole model matrix, its name among the `columns`, its `term` ("" for the
#'   intercept) and its `coefficient` (NA if it is aliased).
#' @noRd
linear_terms <- function(fit, parameter = NULL, name = "parameter") {
  model <- fit$model
  if (has_bars(model)) {
    if (!is.null(parameter)) {
      abort(
        "argument",
        "A formula with bars has one linear predictor, so leave {ticked(name)} out."
      )
    }
    coding <- model$design$codings[[1]]
    found <- list(link = model$source$family$link, captured = model$design$captured)
  } else {
    parameter <- chosen_predictor(fit, parameter, name)
    coding <- fit$codings[[parameter]]
    link <- c(model$transform, on_scale("identity", parameter))[[parameter]]
    found <- list(link = link, captured = model$captured[[parameter]], parameter = parameter)
  }
  if (class_count(fit) > 1) {
    abort("unsupported", "Terms are not compared within latent classes. Use `derived()`.")
  }
  is_term <- coding$columns != offset_column
  intercept <- if (!lacks_intercept(coding$terms)) "(Intercept)"
  columns <- c(intercept, coding$columns[is_term])
  coefficient <- if (has_bars(model)) {
    replace(columns, !columns %in% model$design$coefficients, NA)
  } else {
    ifelse(columns == "(Intercept)", parameter, paste0(parameter, ".", columns))
  }
  terms <- `environment<-`(coding$terms, list2env(found$captured, parent = baseenv()))
  term <- c(rep("", length(intercept)), coding$sources[is_term])
  c(
    found,
    list(coding = coding, terms = terms, columns = columns, term = term, coefficient = coefficient)
  )
}

#' The parameters that have covariates
#' @inheritParams linear_terms
#' @noRd
covariate_owners <- function(fit) setdiff(names(fit[["codings"]]), membership_key)

#' The parameter whose covariates a call means
#' @inheritParams linear_terms
#' @noRd
chosen_predictor <- function(fit, parameter, name) {
  owners <- covariate_owners(fit)
  if (!length(owners)) {
    abort("no_terms", "This fit has no terms: neither a formula with bars, nor `covariates`.")
  }
  check_choice(parameter %||% if (length(owners) == 1) owners, owners, name)
}

#' All of a fit's linear predictors
#' @inheritParams linear_terms
#' @noRd
all_linear_terms <- function(fit) {
  owners <- if (!has_bars(fit$model)) covariate_owners(fit)
  if (length(owners)) lapply(owners, linear_terms, fit = fit) else list(linear_terms(fit))
}

#' The rows of a fit's data that are observations
#' @inheritParams linear_terms
#' @noRd
observed_data <- function(fit) {
  problem <- problem_of(fit)
  problem$sheet$data[observed_rows(problem), , drop = FALSE]
}

#' A predictor's whole model matrix in some data, with any offset as its attribute `offset`
#' @inheritParams linear_terms
#' @param predictor List from `linear_terms()`.
#' @param data Data frame.
#' @noRd
predictor_matrix <- function(fit, predictor, data) {
  parameter <- predictor[["parameter"]]
  matrix <- if (is.null(parameter)) {
    expand_design(predictor$coding, fit$model$design, data)$matrix
  } else {
    model <- fit$model
    model$covariates <- model$covariates[parameter]
    codings <- with_fitted_columns(fit$codings[parameter], model, problem_of(fit))
    expand_covariates(model, new_sheet(data, NULL), seq_len(nrow(data)), codings, "")$matrices[[1]]
  }
  offset <- if (offset_column %in% colnames(matrix)) unname(matrix[, offset_column])
  matrix <- cbind(`(Intercept)` = rep(1, nrow(data)), matrix)[, predictor$columns, drop = FALSE]
  structure(`rownames<-`(matrix, rownames(data)), offset = offset)
}

#' A predictor's coefficients that are not aliased, on the scale of its link
#' @inheritParams predictor_matrix
#' @param covariance Matrix, named by the fit's parameters.
#' @return List: `estimates` and their `covariance`, which is zero for a value that is held.
#' @noRd
linear_coefficients <- function(fit, predictor, covariance) {
  terms <- stats::na.omit(predictor$coefficient)
  # A random effect such as nlmixr2's `eta.cl` has no population value, which is then zero.
  estimates <- stats::setNames(ifelse(terms %in% names(fit$theta), fit$theta[terms], 0), terms)
  # The delta method's derivatives.
  slopes <- rep(1, length(terms))
  for (k in which(terms %in% predictor[["parameter"]])) {
    scale <- scale_functions(predictor$link)
    slopes[[k]] <- scale$slope(estimates[[k]])
    estimates[[k]] <- scale$to(estimates[[k]])
  }
  free <- intersect(terms, names(fit$coefficients))
  whole <- matrix(0, length(terms), length(terms), dimnames = list(terms, terms))
  whole[free, free] <- covariance[free, free]
  list(estimates = estimates, covariance = whole * outer(slopes, slopes))
}

#' @rdname latentfim-terms
#' @importFrom stats terms
#' @export
terms.latentfim_mixed_fit <- function(x, parameter = NULL, ...) {
  warn_of_dots(..., .moot = "fixed.only")
  fit <- check_fit(x)
  terms <- linear_terms(fit, parameter)$terms
  if (!has_bars(fit$model)) {
    return(terms)
  }
  formula <- stats::as.formula(
    call("~", fit$model$source$formula[[2]], terms[[2]]),
    environment(terms)
  )
  frame <- stats::model.frame(formula, unselected_data(fit), na.action = NULL)
  attr(frame, "terms")
}

#' @rdname latentfim-terms
#' @importFrom stats model.matrix
#' @export
model.matrix.latentfim_mixed_fit <- function(object, parameter = NULL, data = NULL, ...) {
  warn_of_dots(...)
  fit <- check_fit(object)
  predictor <- linear_terms(fit, parameter)
  is_kept <- !is.na(predictor$coefficient)
  data <- if (is.null(data)) observed_data(fit) else plain_data(data)
  structure(
    predictor_matrix(fit, predictor, data)[, is_kept, drop = FALSE],
    assign = match(predictor$term, attr(predictor$terms, "term.labels"), 0L)[is_kept],
    contrasts = predictor$coding$contrasts
  )
}

#' A fit's formula with bars
#'
#' mice hands this to `model.frame()`, which would evaluate `1 | id` and drop every row of a factor.
#' So in the formula's environment a bar stands for its grouping variable.
#' @param model A `latentfim_mixed_model`.
#' @param is_fixed Flag: leave the random terms out.
#' @noRd
bars_formula <- function(model, is_fixed) {
  formula <- updated_bars(model$source, NULL)
  parts <- split_bars(formula)
  if (is_fixed) {
    return(parts$fixed)
  }
  for (op in unique(vapply(parts$bars, callee, ""))) {
    assign(op, bar_stand_in(op, parts$bars), environment(formula))
  }
  formula
}

#' The operator `op`, except that each of some `bars`, such as `1 | a / b`, gives its column `a`
#' @param op String.
#' @param bars List of language objects.
#' @noRd
bar_stand_in <- function(op, bars) {
  force(op)
  force(bars)
  function(x, y) {
    if (!any(vapply(bars, identical, NA, sys.call()))) {
      return(baseenv()[[op]](x, y))
    }
    eval(as.name(all.vars(substitute(y))[[1]]), parent.frame())
  }
}

#' @rdname latentfim-terms
#' @importFrom stats family
#' @export
family.latentfim_mixed_fit <- function(object, ...) {
  warn_of_dots(...)
  model <- check_fit(object)$model
  if (!has_bars(model)) {
    abort("no_terms", "Only a formula with bars has a `family`. This model's is in its formula.")
  }
  family <- model$source$family
  usual <- glm_family(family)
  if (family$name == "negative.binomial") {
    size <- object$theta[[model$design$dispersion]]
    usual[c("dev.resids", "aic", "simulate")] <- NULL
    usual[c("family", "variance")] <- list(family$name, function(mu) mu + mu^2 / size)
  }
  usual
}
