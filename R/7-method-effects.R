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
#' @param type String: `"mean"`; `"mode"`, the joint mode of all of a subject's effects, as in
#'   NONMEM's `.phi` file; or `"draws"` from the conditional distribution of the subjects' effects.
#'   Means and modes are those in a subject's most probable class.
#' @param nsim Whole number: the draws for each subject.
#' @param sigma,... Not used: giving any of them gives a warning.
#' @return
#' * `fixef()`: the estimated population values and covariate effects.
#' * `ranef()`: a data frame with a row per subject of the random effects' conditional means, on the
#'   transformed scale. Its attribute `sd` is a matrix of their conditional standard deviations.
#'   For a `level` it has a row per group, and begins with the subject's and the group's labels.
#'   For modes, `sd` comes from the curvature there. Draws have a row each, which begins with the
#'   subject, the number of the `.draw` and any `.class`. They are evenly spread, and always the
#'   same.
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
#' head(ranef(fit, type = "mode"))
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
  # marginaleffects learns of other packages' classes from this option.
  known <- getOption("marginaleffects_model_classes")
  options(marginaleffects_model_classes = union(known, "latentfim_mixed_fit"))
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
ranef.latentfim_mixed_fit <- function(
  object,
  level = NULL,
  type = c("mean", "mode", "draws"),
  nsim = 1000,
  ...
) {
  # nolint end
  warn_of_dots(...)
  object <- check_fit(object)
  type <- check_choice(type, c("mean", "mode", "draws"), "type")
  warn_ignored(if (!missing(nsim) && type != "draws") "nsim", paste("`type` is", quoted(type)))
  is_of_subjects <- is.null(level) || identical(level, object$group)
  if (type == "draws") {
    if (!is_of_subjects) {
      abort("unsupported", "Draws are those of the subjects' effects, so `level` must be NULL.")
    }
    return(effect_draws(object, check_count(nsim, "nsim", most = 2^16)))
  }
  warn_of_unknown_effects(object)
  if (type == "mode" && object$n_subjects > 0) {
    object <- with_modes(object)
  }
  if (is_of_subjects) {
    object <- with_unobserved(object)
    return(structure(as.data.frame(object$effects), sd = object$effect_deviations))
  }
  columns <- c(object$group, names(object[["nested_effects"]]))
  groups <- object$nested_effects[[check_choice(level, columns, "level")]]
  labels <- stats::setNames(groups[c("id", "label")], c(object$group, level))
  structure(data.frame(labels, groups$effects, check.names = FALSE), sd = groups$deviations)
}

#' A fit with the effects' joint modes in place of their means
#' @param fit A `latentfim_mixed_fit`.
#' @noRd
with_modes <- function(fit) {
  problem <- problem_of(fit)
  settings <- list(
    is_conditional = TRUE,
    has_interaction = TRUE,
    uses_hessian = TRUE,
    wants_covariances = TRUE
  )
  starts <- mode_starts(fit, problem, is_recorded = FALSE)
  classes <- likeliest_classes(fit)
  by_class <- lapply(seq_len(max(classes)), highest_modes, fit, problem, starts, settings)
  found <- select_subjects(by_class, classes)
  warn_of_modes(fit$ids[!found$shortfalls < 0.01])
  numbers <- effect_numbers(c(list(fit$effects), fitted_group_effects(problem, fit)))
  places <- unlist(core_effects(problem, numbers[[1]], numbers[-1]))[unlist(found$positions)]
  deviations <- sqrt(unlist(lapply(found$covariances, diag)))
  take <- function(values, like, level, rows) {
    replace(like, TRUE, values[match(numbers[[level]][rows, ], places)])
  }
  fit$effects <- take(unlist(found$modes), fit$effects, 1, TRUE)
  fit$effect_deviations <- take(deviations, fit$effects, 1, TRUE)
  for (k in seq_along(fit[["nested_effects"]])) {
    groups <- fit$nested_effects[[k]]
    all <- problem$units$nested[[k]]
    rows <- match(paste(groups$id, groups$label), paste(fit$ids[all$subject], all$label))
    groups[c("effects", "deviations")] <- lapply(
      list(unlist(found$modes), deviations),
      take,
      groups$effects,
      k + 1,
      rows
    )
    fit$nested_effects[[k]] <- groups
  }
  fit
}

#' Each subject's highest mode in one class, among those that several starts lead to
#' @param class Number.
#' @param starts List from `mode_starts()`.
#' @inheritParams with_modes
#' @inheritParams approximate_subjects
#' @noRd
highest_modes <- function(class, fit, problem, starts, settings) {
  theta <- as_first_class(problem$parameters, fit$theta, class)
  found <- lapply(starts, approximate_subjects, problem, theta, settings)
  select_subjects(found, highest(vapply(found, `[[`, numeric(fit$n_subjects), "log_densities")))
}

#' Each effect's number among those of all levels, by which to find where the core puts it
#' @param levels List of matrices: the subjects' effects, and then each nested level's.
#' @noRd
effect_numbers <- function(levels) {
  Map(levels, cumsum(lengths(levels)), f = function(level, last) {
    array(last - length(level) + seq_along(level), dim(level))
  })
}

#' A fit whose effects include those of any subjects that have no observation
#' @inheritParams with_modes
#' @noRd
with_unobserved <- function(fit) {
  ids <- unobserved_ids(fit)
  if (!length(ids) || !ncol(fit$effects)) {
    return(fit)
  }
  # With classes, the spread depends on the class, which is unknown.
  spreads <- vapply(
    seq_len(class_count(fit)),
    FUN.VALUE = numeric(ncol(fit$effects)),
    function(class) {
      attr(variances_of_class(class, fit), "stddev")[seq_len(ncol(fit$effects))]
    }
  )
  spreads <- apply(matrix(spreads, ncol(fit$effects)), 1, function(x) {
    if (all(x == x[[1]])) x[[1]] else NA
  })
  all <- new_sheet(fit$data, fit$group)$ids
  all <- all[all %in% c(fit$ids, ids)]
  extend <- function(known, values) {
    added <- matrix(values, length(ids), ncol(known), byrow = TRUE, dimnames = list(ids, NULL))
    rbind(known, added)[all, , drop = FALSE]
  }
  fit[c("effects", "effect_deviations")] <- list(
    extend(fit$effects, 0),
    extend(fit$effect_deviations, spreads)
  )
  fit
}

#' The result of `ranef(type = "draws")`
#' @inheritParams with_modes
#' @param count Number of draws for each subject.
#' @noRd
effect_draws <- function(fit, count) {
  problem <- every_subject(fit)
  found <- ask_subjects(
    problem,
    "effects",
    list(vectors = list(fit$theta), count = min(max(4 * count, 1024), 2^16))
  )
  # Systematic resampling (Kitagawa 1996) gives the draws equal weights.
  resample <- function(values, weights) {
    chosen <- findInterval((seq_len(count) - 0.5) / count * sum(weights), cumsum(weights)) + 1
    values[
      chosen[order((seq_len(count) * sqrt(2)) %% 1)],
      seq_len(1 + ncol(fit$effects)),
      drop = FALSE
    ]
  }
  values <- do.call(rbind, Map(resample, found$values, found$weights))
  colnames(values) <- c(".class", colnames(fit$effects))
  labels <- list(rep(problem$units$ids, each = count), .draw = seq_len(count))
  names(labels)[[1]] <- subject_column(fit)
  data.frame(
    labels,
    values[, c(class_count(fit) > 1, rep(TRUE, ncol(fit$effects))), drop = FALSE],
    check.names = FALSE
  )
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
  spreads <- x$parameters$kind %in% variability_kinds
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
