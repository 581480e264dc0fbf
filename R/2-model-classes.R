# Latent classes of subjects: the model's side. The membership formula is kept among the model's
# covariates, under a name that no parameter has.

membership_key <- "latent_classes()"

#' Latent classes of subjects
#'
#' As `classes` in [mixed_model()], this says that each subject belongs to one of `n` classes, which
#' is not observed. The parameters in `vary` differ between the classes, and all others are shared.
#' That describes poor and extensive metabolisers, classes of trajectories and, with
#' `random = NULL`, mixtures of regressions. The class is summed out exactly.
#'
#' A parameter that varies gets its class's number, as in `Cl.1`, `Cl.2` and `sigma2.1`. Classes are
#' ordered by the first in `vary`. The weights of all classes but the last are `alpha1`, `alpha2`
#' and so on. With `membership` they are those at zero covariates, and `alpha1.age` is the effect of
#' age on the log odds of class 1 against the last.
#'
#' No class needs a start of its own, though [fit_mixed()] tries any that you give. A value that is
#' `fixed` in one class tells it from the others, so the classes then keep your numbering. That
#' gives zero inflation by subject: see the last example.
#'
#' @section How many classes:
#' The fit is made with one class, and then with one more at a time. A class that empties, or whose
#' own residual variance collapses on a few observations, is no solution. If the last class gains no
#' more than chance would give it, there is a warning, and the standard errors are `NA`. Compare
#' fits by [BIC()], or by `anova(test = "bootstrap")`. [maxima()] lists other maxima.
#'
#' @section What a fit gives:
#' `predict(type = "probability")` and `"class"` classify the subjects, and the summary has the
#' entropy of that classification. Random effects and individual predictions are those in each
#' subject's most probable class. Population predictions are means over the classes, unless `class`
#' names one. `plot(type = "classes")` shows each class's curve.
#'
#' @param n Whole number: the classes.
#' @param vary Character: names of parameters, as [coef()] gives them for the model without classes.
#'   Variances and covariate effects may vary too.
#' @param membership `NULL`, or a one-sided formula of covariates that do not change within a
#'   subject.
#' @return A list of class `latentfim_classes`.
#' @seealso `vignette("mixtures")`
#' @examples
#' lines <- mixed_model(waiting ~ a + b * eruptions,
#'   start = c(a = 40, b = 10), random = NULL, classes = latent_classes(2, c("a", "b"))
#' )
#' lines
#'
#' # Some subjects never have an event.
#' inflated <- mixed_model(y ~ dpois(at_risk * rate),
#'   start = c(at_risk = 1, rate = 1), transform = c(rate = "log"), random = "rate",
#'   classes = latent_classes(2, "at_risk"), fixed = c(at_risk.1 = 0, at_risk.2 = 1)
#' )
#' counts <- simulate(inflated,
#'   data = data.frame(id = rep(1:100, 4)), group = "id", format = "data",
#'   theta = c(rate = 2, omega2.rate = 0.2, alpha1 = 0.3)
#' )
#' summary(fit_mixed(inflated, counts, group = "id"))
#' @export
latent_classes <- function(n, vary, membership = NULL) {
  n <- check_count(if (!missing(n)) n, "n", most = 20)
  if (missing(vary) || !is.character(vary) || !length(vary) || anyNA(vary) || anyDuplicated(vary)) {
    abort("argument", "`vary` must name, once each, the parameters that differ between classes.")
  }
  if (!is.null(membership) && !(inherits(membership, "formula") && length(membership) == 2)) {
    abort("argument", "`membership` must be a one-sided formula, as in `~ age + sex`.")
  }
  if ("offset" %in% all.names(membership)) {
    abort("unsupported", "`membership` takes no offset. Fix a covariate's coefficient instead.")
  }
  structure(list(n = n, vary = unname(vary), membership = membership), class = "latentfim_classes")
}

#' The argument `classes`, which may also be a call that makes it; NULL for a single class
#' @param classes The argument.
#' @param home Environment.
#' @noRd
check_classes <- function(classes, home) {
  if (is.call(classes)) {
    classes <- eval(classes, list(latent_classes = latent_classes), home)
  }
  if (!is.null(classes) && !inherits(classes, "latentfim_classes")) {
    abort("argument", "`classes` must come from `latent_classes()`.")
  }
  if (isTRUE(classes$n > 1)) classes
}

#' A model's parameters with those of its classes
#' @param parameters List from `new_parameters()`: those of one class.
#' @param model A `latentfim_mixed_model`.
#' @param columns Character: the membership's model-matrix columns.
#' @return The same, and for each the `plain` term that it is a value of and its `class`, or NA.
#' @noRd
with_class_parameters <- function(parameters, model, columns) {
  count <- model$classes$n
  varies <- parameters$term %in% model$classes$vary
  at <- rep(seq_along(varies), 1 + varies * (count - 1))
  class <- replace(seq_along(at) - match(at, at) + 1L, !varies[at], NA)
  terms <- parameters$term[at]
  terms[varies[at]] <- paste0(terms, ".", class)[varies[at]]
  weights <- paste0("alpha", seq_len(count - 1))
  slopes <- paste0(rep(weights, each = length(columns)), ".", columns, recycle0 = TRUE)
  scales <- stats::setNames(parameters$scale[at], terms)
  of_kind <- function(kind) scales[parameters$kind[at] == kind]
  kinds <- lapply(stats::setNames(nm = unique(parameters$kind)), of_kind)
  odds <- list(weight = on_scale("logit", weights), effect = on_scale("identity", slopes))
  none <- rep(NA, length(c(weights, slopes)))
  c(
    new_parameters(c(kinds, odds), model$fixed),
    list(plain = c(parameters$term[at], none), class = c(class, none))
  )
}

#' The positions of one class's parameters, named as they are without classes
#' @param parameters List from `mixed_parameters()`.
#' @param class Number.
#' @noRd
class_positions <- function(parameters, class = 1) {
  plain <- parameters[["plain"]] %||% parameters$term
  at <- which(!is.na(plain) & (parameters[["class"]] %||% NA) %in% c(NA, class))
  stats::setNames(at, plain[at])
}

#' One class's values, named as they are without classes
#' @inheritParams class_positions
#' @param theta Named numbers: the whole vector.
#' @noRd
class_values <- function(parameters, theta, class) {
  at <- class_positions(parameters, class)
  stats::setNames(theta[at], names(at))
}

#' A whole vector whose first class has the values of another
#' @inheritParams class_values
#' @noRd
as_first_class <- function(parameters, theta, class) {
  replace(theta, class_positions(parameters), theta[class_positions(parameters, class)])
}

#' Values in which a plain name stands for every class that has none of its own
#' @inheritParams class_positions
#' @param values Named numbers.
#' @noRd
for_every_class <- function(parameters, values) {
  is_spread <- !is.na(parameters[["class"]]) & parameters[["plain"]] %in% names(values)
  at <- which(is_spread & !parameters$term %in% names(values) & parameters$free)
  spread <- stats::setNames(values[parameters[["plain"]][at]], parameters$term[at])
  c(values[!names(values) %in% parameters[["plain"]][is_spread]], spread)
}

#' Starting values in which the classes without a weight share what is left
#' @inheritParams class_values
#' @noRd
with_even_weights <- function(parameters, theta) {
  is_open <- parameters$kind == "weight" & is.na(theta)
  left <- 1 - sum(theta[parameters$kind == "weight"], na.rm = TRUE)
  replace(theta, is_open, left / (1 + sum(is_open)))
}

#' Stop if a nested block could not be written as a factor in every class
#' @param model A `latentfim_mixed_model`.
#' @noRd
check_nested_classes <- function(model) {
  levels <- effect_levels(model)[-1]
  for (k in seq_along(levels)) {
    prefix <- names(levels)[[k]]
    for (block in Filter(function(block) length(block) > 1, levels[[k]])) {
      terms <- c(paste0("omega2.", prefix, block), colnames(covariance_pairs(list(block), prefix)))
      varies <- terms %in% model[["classes"]]$vary
      is_fixed <- sub("[.][0-9]+$", "", names(model$fixed)) %in% terms
      if (any(varies) && (!all(varies) || any(is_fixed))) {
        abort("unsupported", "Let all or none of ", ticked(terms), " vary freely between classes.")
      }
    }
  }
}

#' A problem's core with its classes
#' @param problem List whose `core` is that of one class.
#' @param whole List from `mixed_parameters()`.
#' @noRd
with_class_order <- function(problem, whole) {
  classes <- problem$model$classes
  plain <- problem$parameters$term[problem$core[["order"]] %||% TRUE]
  varied <- match(classes$vary, plain)
  further <- lapply(2:classes$n, function(class) class_positions(whole, class)[plain[sort(varied)]])
  order <- unname(c(class_positions(whole)[plain], unlist(further), which(is.na(whole$plain))))
  problem$core[c("order", "free", "classes")] <- list(
    order,
    whole$free[order] %in% TRUE,
    list(
      count = as.double(classes$n),
      plain = as.double(length(plain)),
      varied = varied,
      covariates = as.double(length(problem$core$effects)),
      membership = as.double(length(problem$codings[[membership_key]]$columns))
    )
  )
  replace(problem, "parameters", list(whole))
}

#' The line that describes a model's classes, if it has any
#' @inheritParams check_nested_classes
#' @noRd
describe_classes <- function(model) {
  membership <- model$covariates[[membership_key]]
  if (!is.null(model[["classes"]])) {
    wrapped(
      "Latent classes: ",
      model$classes$n,
      ", which differ in ",
      toString(model$classes$vary),
      if (!is.null(membership)) paste("; membership ~", deparse1(membership[[2]]))
    )
  }
}
