# A bolus model without random effects, whose values have a closed form.
bolus_model <- function(...) {
  mixed_model(y ~ pk_conc(V = V, Cl = Cl), c(V = 10, Cl = 1), random = NULL, ...)
}

bolus_curve <- function(amount, time) amount / 10 * exp(-time / 10)

# A fit's results that do not depend on names.
numbers_of <- function(fit) unname(c(coef(fit), logLik(fit), nobs(fit), se(fit)))
