children <- transform(orthodont, w = match(id, unique(id)) / 10)
children$g <- factor(round(10 * children$w) %% 4)

with_terms <- function(covariates, data = children, ...) {
  fit_seeded(line_model(covariates = list(a = covariates), ...), data)
}

test_that("`- 1` gives lme's fit, whether or not the population value is fixed", {
  theirs <- nlme::lme(score ~ Machine - 1, nlme::Machines, ~ 1 | Worker, method = "ML")
  for (fixed in list(NULL, c(a = 0))) {
    model <- mixed_model(score ~ a, c(a = 50), covariates = list(a = ~ Machine - 1), fixed = fixed)
    fit <- fit_mixed(model, nlme::Machines, "Worker")
    expect_equal(unname(fixef(fit)), unname(fixef(theirs)), tolerance = 1e-6)
    expect_equal(c(logLik(fit)), c(logLik(theirs)), tolerance = 1e-8)
  }
  theirs <- nlme::lme(y ~ age + w - 1, children, ~ 1 | id, method = "ML")
  expect_equal(c(logLik(with_terms(~ 0 + w, random = "a"))), c(logLik(theirs)), tolerance = 1e-8)
})

test_that("an absent intercept is zero on the transformed scale, and returns with the formula", {
  fit <- with_terms(~ sex - 1, random = NULL, transform = c(a = "log"))
  theirs <- stats::lm(y ~ sex + age - 1, children)
  expect_equal(unname(exp(fixef(fit)[-1])), unname(coef(theirs)[1:2]), tolerance = 1e-6)
  expect_equal(unname(predict(fit, children[100, ])), unname(fitted(theirs)[100]), tolerance = 1e-6)
  expect_named(fixef(update(fit, covariates = list(a = ~1))), c("a", "b"))
  expect_named(fixef(update(fit, add_covariates = list(a = ~w)))[1], "b")
})

test_that("the effects that replace an intercept start where the parameter would", {
  model <- mixed_model(
    weight ~ SSlogis(Time, top, middle, scale),
    c(top = 15, middle = 50, scale = 7),
    random = "top",
    covariates = list(middle = ~Year, scale = ~Year)
  )
  contrasted <- fit_mixed(model, nlme::Soybean, "Plot")
  cells <- update(contrasted, covariates = list(middle = ~ Year - 1, scale = ~ Year - 1))
  expect_equal(c(logLik(cells)), c(logLik(contrasted)), tolerance = 1e-6)
})

test_that("an intercept that cannot be dropped is kept with a warning", {
  model <- line_model(classes = latent_classes(2, "b", ~ w - 1))
  expect_warning(problem <- bind_data(model, children, "id"), class = "latentfim_warning_intercept")
  expect_true("alpha1" %in% problem$parameters$term)
})

test_that("contrasts give lm's coefficients and predictions", {
  helmert_matrix <- stats::contr.helmert(4)
  doubled <- function(n, ...) 2 * stats::contr.sum(n)
  children$own <- `contrasts<-`(children$g, value = stats::contr.sum(4))
  formulas <- c(
    ~ C(sex, sum),
    ~ C(g, helmert) * w,
    ~ C(g, contr.poly, 2),
    ~ C(g, helmert_matrix),
    ~ C(g, doubled),
    ~own,
    ~ ave(w, g, FUN = median)
  )
  for (formula in formulas) {
    fit <- with_terms(formula, children, random = NULL)
    theirs <- stats::lm(stats::update(formula, y ~ age + .), children)
    expect_equal(unname(fixef(fit)), unname(coef(theirs)), tolerance = 1e-6)
    new <- droplevels(children[100, ])
    expect_equal(unname(predict(fit, new)), unname(fitted(theirs)[100]), tolerance = 1e-6)
  }
  some <- children[children$g != "2", ]
  theirs <- stats::lm(y ~ age + C(g, sum), droplevels(some))
  for (data in list(some, transform(some, g = paste("group", g)))) {
    fit <- with_terms(~ C(g, sum), data, random = NULL)
    expect_equal(unname(fixef(fit)), unname(coef(theirs)), tolerance = 1e-6)
  }
  expect_warning(with_terms(~own, some, random = NULL), class = "latentfim_warning_contrasts")
})

test_that("a column may have the name of the function that takes it", {
  fit <- with_terms(~ offset(offset), transform(children, offset = w), random = NULL)
  theirs <- stats::lm(y ~ age + offset(w), children)
  expect_equal(unname(fixef(fit)), unname(coef(theirs)), tolerance = 1e-6)
})
