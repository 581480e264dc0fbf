# Fitting a formula with bars: its rows, its model matrices, and its starting values.

#' Formulas as in lme4
#'
#' [fit_mixed()] takes the formulas of lme4's `lmer()`, `glmer()` and `nlmer()`, and needs no
#' starting values. The likelihood is the exact one, and is maximised unless `method = "REML"`. The
#' standard errors are the observed ones, unless you [choose others][latentfim-information].
#'
#' | term | random effects |
#' | --- | --- |
#' | `(1 \| id)` | an intercept for each `id` |
#' | `(x \| id)` | an intercept and a slope, correlated |
#' | `(x \|\| id)` | the same, independent. So are the columns of a factor, unlike in lme4. |
#' | `(0 + x \| id)` | a slope alone |
#' | `(1 \| school / class)` | an intercept for each school, and one for each class within it |
#'
#' The fixed effects have lme4's names. Variances have [this package's][mixed_model()], such as
#' `omega2.(Intercept)`, `omega2.class.(Intercept)` and `sigma2`. A column of the model matrix that
#' the others determine is dropped, with a message. There may be up to 100 coefficients.
#'
#' The outermost groups are the subjects, and all others must be [nested][latentfim-levels] in them.
#' Crossed factors, such as subjects and items, are refused: their likelihood is not a product over
#' independent subjects. A formula without bars has no random effects. Name its subjects in `group`
#' for a sandwich, or for correlated residuals from [error_model()].
#'
#' @section Families:
#' | `family` | further parameter | `weights` |
#' | --- | --- | --- |
#' | `gaussian` | `sigma2` | divide the variance |
#' | `binomial` | | the numbers of trials, if the response is a proportion |
#' | `poisson` | | refused |
#' | `"negative.binomial"` | `size`; `MASS::negative.binomial(theta)` holds it | refused |
#' | `Gamma`, `inverse.gaussian` | `shape`, the inverse of the dispersion | multiply `shape` |
#'
#' Any of R's named links may be used. A binomial response may also be `cbind(successes, failures)`,
#' a flag or a factor of two levels. Its predictions and response residuals are then proportions,
#' while simulations and plots count successes. An inverse Gaussian fit has no predictions or
#' simulations.
#'
#' @section Nonlinear formulas:
#' `y ~ SSlogis(x, Asym, xmid, scal) ~ Asym | id` gives `Asym` a random effect, as in `nlmer()`. A
#' curve that is not self-starting needs `start`. The fit is that of a [mixed_model()].
#'
#' @section Changing the fit:
#' `update(fit, . ~ . - x)` changes the formula. A change that mentions no random term keeps the old
#' ones. `subset` and `na.action` are applied anew, so rows may come back when a variable goes.
#' [drop1()][latentfim-terms] keeps the rows as they are.
#'
#' @references
#' Bates D, Maechler M, Bolker B, Walker S (2015). Fitting linear mixed-effects models using lme4.
#' *Journal of Statistical Software*, 67(1), 1-48. \doi{10.18637/jss.v067.i01}
#' @seealso [latentfim-terms], [latentfim-companions], `vignette("trial")`
#' @examples
#' fit <- fit_mixed(distance ~ Sex * age + (age | Subject), nlme::Orthodont)
#' tidy(fit, effects = "fixed")
#' fit_mixed(circumference ~ SSlogis(age, Asym, xmid, scal) ~ Asym | Tree, Orange)
#' @name latentfim-formulas
NULL

#' Fit a formula of `lmer()`, `glmer()` or `nlmer()`
#' @inheritParams fit_bars
#' @noRd
fit_formula <- function(formula, data, group, family, selection, further, start, ...) {
  if (length(formula) < 3 || callee(formula[[2]]) != "~") {
    return(fit_bars(formula, data, group, family, selection, further, start, ...))
  }
  unused <- names(compact(list(group = group, family = family)))
  warn_ignored(unused, "a nonlinear formula is Gaussian, and names its subjects")
  fit_curve(formula, data, start, selection, further, ...)
}

#' Fit a formula with bars
#' @inheritParams fit_mixed
#' @param formula Formula.
#' @param group NULL or a string.
#' @param selection List: see 6-fit-rows.R.
#' @param further Named list: arguments of `mixed_model()`.
#' @param ... Passed to `fit_from()`.
#' @noRd
fit_bars <- function(formula, data, group, family, selection, further, ...) {
  check_known(names(further), bar_arguments, "fit_mixed()", "further arguments of such a formula")
  family <- read_family(family %||% "gaussian")
  parts <- split_bars(formula)
  data <- with_row_columns(with_outside_variables(plain_data(data), formula), selection)
  # An offset that is written in the columns' terms can be computed for new data too.
  offset <- selection[["offset"]]$expr
  offset <- if (is.language(offset)) offset else lapply(row_column(selection, "offset"), as.name)
  right <- Reduce(\(sum, expr) call("+", sum, call("offset", expr)), c(offset), parts$fixed[[3]])
  captured <- capture_beside(formula, environment(formula), data)
  design <- list(
    captured = c(captured, selection[["offset"]]$captured, offset = stats::offset),
    response = code_text(formula[[2]])
  )
  of_error <- if (is.list(further$error)) unlist(further$error[c("by", "covariate")])
  others <- c(row_column(selection, "weights"), group, of_error)
  rows <- selected_rows(selection, data, bar_frame(parts, right, others, design, data))
  used <- data[rows, , drop = FALSE]
  rights <- c(right, lapply(parts$random, `[[`, "effects"))
  design$codings <- lapply(rights, design_coding, design, data, used)
  levels <- if (length(parts$random)) grouping_levels(parts$random, design, used)
  if (length(levels) && !all(group %in% names(levels)[[1]])) {
    abort("argument", "The formula's subjects are {ticked(names(levels)[[1]])}. Leave `group` out.")
  }
  group <- names(levels)[1] %||% group
  design$groups <- lapply(levels[!names(levels) %in% names(used)], `[[`, "factors")
  used <- with_design_groups(used, design)
  source <- list(formula = without_environment(formula), captured = captured, family = family)
  weights <- row_column(selection, "weights")
  model <- bars_model(source, design, levels, parts$random, used, group, weights, further)
  with_selection(fit_from(model, used, group, ...), selection, data, rows)
}

# The arguments of `mixed_model()` that a formula with bars leaves open.
bar_arguments <- c("error", "censored", "fixed", "lower", "upper", "prior", "classes")

#' Data with the formula's variables that lie outside them, as `model.frame()` would find them
#' @inheritParams fit_bars
#' @noRd
with_outside_variables <- function(data, formula) {
  for (name in setdiff(all.vars(formula), c(names(data), passed_names(formula)))) {
    values <- get0(name, environment(formula) %||% globalenv())
    if (is.null(values) || is.function(values)) {
      required_column(
        data,
        name,
        "the formula reads it; parameters of a curve need `mixed_model()`"
      )
    }
    if (is.atomic(values) && NROW(values) == nrow(data)) {
      data[[name]] <- values
    }
  }
  data
}

#' Every variable of a formula with bars, with its missing values
#' @param parts List from `split_bars()`.
#' @param right Language object: the fixed terms.
#' @param others Character: further columns.
#' @inheritParams design_coding
#' @noRd
bar_frame <- function(parts, right, others, design, data) {
  random <- lapply(parts$random, function(term) c(term$effects, term$factors))
  terms <- c(right, unlist(random), lapply(intersect(others, names(data)), as.name))
  formula <- call("~", parts$fixed[[2]], sum_call(terms))
  formula <- stats::as.formula(formula, list2env(design$captured, parent = baseenv()))
  tryCatch(
    stats::model.frame(formula, data, na.action = stats::na.pass),
    error = function(error) {
      abort("formula", "The formula cannot be evaluated: {conditionMessage(error)}")
    }
  )
}

#' The model for which a formula with bars stands in some data
#' @inheritParams with_bars
#' @param levels List from `grouping_levels()`.
#' @param random List from `split_bars()`.
#' @param weights NULL or a string: their column.
#' @inheritParams fit_bars
#' @noRd
bars_model <- function(source, design, levels, random, data, group, weights, further) {
  family <- source$family
  sheet <- new_sheet(data, group)
  matrices <- lapply(design$codings, function(coding) {
    finite_matrix(design_matrix(coding, design, data), sheet, seq_len(nrow(data)))
  })
  is_offset <- colnames(matrices[[1]]) == offset_column
  offset <- rowSums(matrices[[1]][, is_offset, drop = FALSE])
  design$coefficients <- unaliased_columns(matrices[[1]][, !is_offset, drop = FALSE])
  fixed <- matrices[[1]][, design$coefficients, drop = FALSE]
  is_estimated <- !colnames(fixed) %in% names(further$fixed)
  design$between <- between_subject_rank(fixed[, is_estimated, drop = FALSE], sheet$subject)
  blocks <- bar_blocks(levels, random, matrices)
  response <- bar_response(source, design, data, sheet, weights)
  design$weight <- response$weight
  design$is_per_trial <- family$name == "binomial" && !is.null(response$weight)
  initial <- glm_start(fixed, offset, response, family)
  # A random effect with no fixed counterpart has its population value held at zero.
  random_only <- setdiff(unlist(blocks), design$coefficients)
  source$holds <- stats::setNames(numeric(length(random_only)), random_only)
  start <- c(initial$coefficients, source$holds)
  if (!length(start)) {
    abort("formula", "The formula has no coefficient to estimate.")
  }
  check_limit(length(start), "structural", "coefficients in a formula")
  mean <- inverse_link(family$link, predictor_statement(names(start), any(is_offset)))
  name <- utils::tail(make.unique(c(names(start), family_dispersions[[family$name]])), 1)
  if (!is.na(family_dispersions[[family$name]])) {
    design$dispersion <- name
    start[[name]] <- family[["size"]] %||% initial$dispersion
    source$holds <- c(source$holds, start[name][!is.null(family[["size"]])])
  }
  # `with_design_columns()` adds the column of weights.
  weight <- if (is.null(response$weight)) 1 else as.name("column (weights)")
  right <- family_statement(family, mean, response$left, as.name(name), weight)
  if (family$name == "gaussian" && !is.null(weights)) {
    further$error <- with_weights(further$error %||% "constant", weights)
  }
  further$fixed <- c(check_named_numbers(further$fixed, "fixed"), source$holds)
  home <- list2env(design$captured, parent = baseenv())
  arguments <- list(
    formula = stats::as.formula(call("~", response$left, right), home),
    start = within_bounds(start, further$lower, further$upper),
    transform = if (length(design$dispersion)) on_scale("log", name) else "identity",
    random = unlist(unname(utils::head(blocks, 1)), FALSE),
    nested = blocks[-1]
  )
  with_bars(do.call(mixed_model, c(arguments, further)), source, design)
}

#' The number of a model matrix's independent combinations that are constant within subjects
#'
#' Unlike a count of such columns, this does not depend on the contrasts.
#' @param matrix Matrix of full rank.
#' @param subject Integer: each row's.
#' @noRd
between_subject_rank <- function(matrix, subject) {
  ncol(matrix) - qr(matrix - matrix[match(subject, subject), , drop = FALSE])$rank
}

#' Each level's blocks of correlated effects
#' @inheritParams bars_model
#' @param matrices List: the model matrix of the fixed terms, then that of each random term.
#' @noRd
bar_blocks <- function(levels, random, matrices) {
  all <- do.call(cbind, matrices)
  is_other <- colSums(all != all[, match(colnames(all), colnames(all)), drop = FALSE]) > 0
  if (any(is_other)) {
    abort("formula", "Two terms code {ticked(unique(colnames(all)[is_other]))} differently.")
  }
  Map(levels, names(levels), f = function(level, name) {
    of_term <- function(k) {
      effects <- colnames(matrices[[k + 1]])
      if (!length(effects) || offset_column %in% effects) {
        abort("formula", "A random term of {ticked(name)} must have effects, and no offset.")
      }
      if (random[[k]]$is_diagonal) as.list(effects) else list(effects)
    }
    blocks <- unlist(lapply(level$terms, of_term), FALSE)
    twice <- unlist(blocks)[duplicated(unlist(blocks))]
    if (length(twice)) {
      abort(
        "formula",
        "Each {ticked(name)} has two random effects on {ticked(twice)}, which cannot be told ",
        "apart. A term has an intercept unless it begins with `0 +`."
      )
    }
    blocks
  })
}

#' The response of a formula with bars
#' @inheritParams bars_model
#' @param sheet List from `new_sheet()`.
#' @return List: the model's `left` side; the expression of any `weight` that its distribution
#'   reads; and each row's `value` and `prior` weight, as `glm.fit()` takes them.
#' @noRd
bar_response <- function(source, design, data, sheet, weights) {
  left <- source$formula[[2]]
  family <- source$family$name
  values <- design_value(left, design, data)
  prior <- if (is.null(weights)) rep(1, nrow(data)) else data[[weights]]
  refuse_rows(sheet, !(prior > 0 & is.finite(prior)), "weights", "`weights` are not above zero")
  is_pair <- callee(left) == "cbind"
  if (is_pair != (family == "binomial" && NCOL(values) == 2) && !inherits(values, "Surv")) {
    abort(
      "formula",
      "Two columns on the left are `cbind(successes, failures)`, of a binomial family."
    )
  }
  if (!is.null(weights) && (is_pair || family %in% c("poisson", "negative.binomial"))) {
    abort(
      "unsupported",
      "`weights` have no meaning in the likelihood of counts. ",
      "For exposure, use `offset(log(time))`."
    )
  }
  weight <- if (!is.null(weights) && family != "gaussian") as.name(weights)
  if (is_pair) {
    weight <- count_of_trials(read_left_side(left, baseenv()))
    prior <- rowSums(values)
    values <- values[, 1] / pmax(prior, 1)
  } else if (family == "binomial" && !is.null(weights)) {
    values <- as_numbers(values, code_text(left), sheet, TRUE)
    refuse_rows(
      sheet,
      values < 0 | values > 1 | abs(values * prior - round(values * prior)) > 1e-3,
      "response",
      "Binomial `weights` are numbers of trials, but the response is no proportion of them"
    )
    left <- call("round", call("*", left, weight))
  }
  if (is.factor(values) && family == "binomial") {
    values <- as.integer(droplevels(values)) > 1
  }
  values <- suppressWarnings(as.double(as.matrix(values)[, 1]))
  list(left = left, weight = weight, value = values, prior = prior)
}

#' Starting `coefficients` and `dispersion`, from the model without random effects
#' @param matrix,offset The model matrix and the offset.
#' @param response List from `bar_response()`.
#' @param family List from `read_family()`.
#' @noRd
glm_start <- function(matrix, offset, response, family) {
  usual <- glm_family(family)
  # A flat start is in range for any link, where that of `glm()` may not be.
  level <- usual$linkfun(stats::weighted.mean(response$value, response$prior, na.rm = TRUE))
  flat <- qr.coef(qr(matrix), rep(if (is.finite(level)) level - mean(offset) else 0, nrow(matrix)))
  flat[is.na(flat)] <- 0
  attempt <- function(start) {
    stats::glm.fit(
      matrix,
      response$value,
      response$prior,
      start,
      offset = offset,
      family = usual
    ) |>
      suppressWarnings() |>
      tryCatch(error = function(error) NULL)
  }
  # A response that is out of range is refused later, with its rows.
  found <- attempt(NULL) %||% attempt(flat)
  is_found <- length(flat) && !is.null(found) && !anyNA(found$coefficients)
  dispersion <- 1 / mean(found$weights * found$residuals^2)
  list(
    coefficients = stats::setNames(if (is_found) found$coefficients else flat, colnames(matrix)),
    dispersion = if (is.finite(dispersion) && family$name != "negative.binomial") dispersion else 1
  )
}

#' A family as `glm()` takes it. Poisson's stands for the negative binomial.
#' @inheritParams glm_start
#' @noRd
glm_family <- function(family) {
  maker <- getExportedValue("stats", sub("negative.binomial", "poisson", family$name))
  maker(stats::make.link(family$link))
}

#' Fit one of `nlmer()`'s formulas, whose third part has the random effects
#' @inheritParams fit_bars
#' @noRd
fit_curve <- function(formula, data, start, selection, further, ...) {
  curve <- stats::as.formula(formula[[2]], environment(formula))
  parts <- split_bars(formula)
  design <- list(captured = capture(formula[[3]], environment(formula)))
  data <- plain_data(data)
  for (name in unlist(lapply(parts$bars, function(bar) all.vars(bar[[3]])))) {
    required_column(data, name, "it follows a bar")
  }
  if (!length(parts$random)) {
    abort("formula", "The formula's third part must have random effects, as in `~ Asym | Tree`.")
  }
  levels <- grouping_levels(parts$random, design, data[subset_rows(selection, data), ])
  design$groups <- lapply(levels[!names(levels) %in% names(data)], `[[`, "factors")
  of_term <- function(term) {
    effects <- all.vars(term$effects)
    if (term$is_diagonal) as.list(effects) else list(effects)
  }
  blocks <- lapply(levels, \(level) unlist(lapply(parts$random[level$terms], of_term), FALSE))
  start <- check_named_numbers(start, "start")
  is_structural <- names(start) %in% all.vars(curve)
  arguments <- list(curve, start[is_structural], random = blocks[[1]], nested = blocks[-1])
  model <- do.call(mixed_model, c(arguments, further))
  check_known(all.vars(parts$fixed[[3]]), names(model$start), "formula", "curve's parameters")
  model$information <- "observed"
  data <- with_design_groups(data, design)
  fit_selected(model, data, names(levels)[[1]], selection, start[!is_structural], ...)
}
