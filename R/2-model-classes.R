# Latent classes of subjects. A "plain" name is a parameter's name without its class's number.

#' Latent classes of subjects
#'
#' `latent_classes()`, given as `classes` in [mixed_model()], says that each subject belongs to one
#' of `n` unobserved classes. The parameters in `vary` differ between the classes, and all others
#' are shared. That describes poor and extensive metabolisers, classes of trajectories and, with
#' `random = NULL`, mixtures of regressions. The likelihood sums over the classes exactly.
#'
#' A parameter that varies gets its class's number, as in `Cl.1`, `Cl.2` and `sigma2.1`. Classes are
#' ordered by the first parameter in `vary`. The weights of all classes but the last are `alpha1`,
#' `alpha2` and so on. With `membership`, these are the weights where the covariates are zero, and
#' `alpha1.age` is the effect of age on the log odds of class 1 against the last class.
#'
#' The classes need no starting values, though [fit_mixed()] tries any that you give. A value that
#' is `fixed` in one class identifies that class, so the classes then keep your numbering. The last
#' example uses this for zero inflation by subject.
#'
#' @section How many classes:
#' The fit starts with one class and adds one at a time. It rejects a solution in which a class
#' empties, or a class's residual variance collapses on a few observations. If the last class raises
#' the likelihood no more than chance would, the fit warns, and so does each request for standard
#' errors, since they assume that every class is real. Compare fits by [BIC()], or by
#' `anova(test = "bootstrap")`. [maxima()] lists other local maxima.
#'
#' @section What a fit gives:
#' `predict(type = "probability")` and `"class"` classify the subjects, and the summary has the
#' entropy of that classification. Random effects and individual predictions are those in each
#' subject's most probable class. Population predictions are means over the classes, unless `class`
#' names one. `plot(type = "classes")` shows each class's curve.
#'
#' @param n Whole number: how many classes there are.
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

#' The positions of one class's parameters, named as they are without classes
#' @param parameters List from `mixed_parameters()`.
#' @param class Number.
#' @noRd
class_positions <- function(parameters, class = 1) {
  plain <- plain_terms(parameters)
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

#' A parameter vector in which the first class has the values of `class`
#' @inheritParams class_values
#' @noRd
as_first_class <- function(parameters, theta, class) {
  replace(theta, class_positions(parameters), theta[class_positions(parameters, class)])
}

#' Values in which a plain name is expanded to every class that has no value yet
#' @inheritParams class_positions
#' @param values Named numbers.
#' @noRd
for_every_class <- function(parameters, values) {
  is_spread <- !is.na(parameters[["class"]]) & parameters[["plain"]] %in% names(values)
  at <- which(is_spread & !parameters$term %in% names(values) & parameters$free)
  spread <- stats::setNames(values[parameters[["plain"]][at]], parameters$term[at])
  c(values[!names(values) %in% parameters[["plain"]][is_spread]], spread)
}

#' Starting values in which the classes without a weight share the remaining probability
#' @inheritParams class_values
#' @noRd
with_even_weights <- function(parameters, theta) {
  is_open <- parameters$kind == "weight" & is.na(theta)
  left <- 1 - sum(theta[parameters$kind == "weight"], na.rm = TRUE)
  replace(theta, is_open, left / (1 + sum(is_open)))
}

#' The number of a fit's components or latent classes
#' @param fit A `latentfim_fit`.
#' @noRd
class_count <- function(fit) fit$model[["components"]] %||% fit$model[["classes"]]$n %||% 1
