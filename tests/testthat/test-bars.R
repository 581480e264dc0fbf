# Formulas with bars, against lme4 and stats.

skip_if_not_installed("lme4")
sleep <- lme4::sleepstudy
oats <- transform(as.data.frame(nlme::Oats), Block = factor(Block, ordered = FALSE))
herds <- lme4::cbpp

expect_like <- function(fit, theirs, tolerance = 1e-3) {
  wanted <- if (inherits(theirs, "merMod")) lme4::fixef(theirs) else coef(theirs)
  expect_equal(fixef(fit)[names(wanted)], wanted, tolerance = tolerance)
  expect_equal(c(logLik(fit)), c(logLik(theirs)), tolerance = 1e-5)
}

test_that("each kind of random term gives lmer()'s fit", {
  cases <- list(
    list(Reaction ~ Days + (Days | Subject), sleep),
    list(Reaction ~ Days + (Days || Subject), sleep),
    list(Reaction ~ poly(Days, 2) + (0 + Days | Subject), sleep),
    list(log(Reaction) ~ 0 + factor(Days > 4) + (1 | Subject), sleep),
    list(yield ~ nitro * Variety + (1 | Block / Variety), oats),
    list(yield ~ scale(nitro) + (1 | Block:Variety) + (1 | Block), oats),
    list(strength ~ 1 + (1 | batch) + (1 | sample), lme4::Pastes)
  )
  for (case in cases) {
    theirs <- lme4::lmer(case[[1]], case[[2]], REML = FALSE)
    fit <- fit_mixed(case[[1]], case[[2]])
    expect_like(fit, theirs)
    expect_named(fixef(fit), names(lme4::fixef(theirs)))
    expect_equal(fitted(fit), fitted(theirs), tolerance = 1e-4)
    new <- case[[2]][c(3, 17), ]
    expect_equal(predict(fit, new), predict(theirs, new), tolerance = 1e-4)
    typical <- predict(theirs, new, re.form = NA)
    expect_equal(predict(fit, new, level = "population"), typical, tolerance = 1e-4)
    expect_equal(as.data.frame(model.matrix(fit)), as.data.frame(model.matrix(theirs)))
  }
})

test_that("without bars, every family and link gives glm()'s fit, on both scales", {
  trees <- transform(trees, large = Volume > 25, count = round(Volume))
  binomials <- lapply(c("logit", "probit", "cloglog", "cauchit"), function(link) {
    list(large ~ Height, binomial(link))
  })
  others <- list(
    list(count ~ Girth + offset(log(Height)), poisson),
    list(count ~ Girth, poisson("sqrt")),
    list(Volume ~ Girth, gaussian("log")),
    list(Volume ~ Girth, Gamma),
    list(Volume ~ Girth, Gamma("log")),
    list(Volume ~ Girth, "gaussian")
  )
  for (case in c(binomials, others)) {
    theirs <- glm(case[[1]], case[[2]], trees, control = list(epsilon = 1e-12, maxit = 200))
    fit <- fit_mixed(case[[1]], trees, family = case[[2]])
    expect_equal(fixef(fit)[names(coef(theirs))], coef(theirs), tolerance = 1e-3)
    expect_equal(predict(fit, type = "link"), predict(theirs), tolerance = 1e-3)
    expect_equal(fitted(fit), fitted(theirs), tolerance = 1e-3)
  }
  fit <- fit_mixed(large ~ Height, trees, family = binomial)
  far <- data.frame(Height = 500)
  wanted <- predict(glm(large ~ Height, binomial, trees), far, se.fit = TRUE)[1:2]
  found <- predict(fit, far, type = "link", se.fit = TRUE)
  expect_equal(unlist(found), unlist(wanted), tolerance = 1e-3, ignore_attr = TRUE)
})

test_that("a binomial response may be counts or proportions, and is predicted as a proportion", {
  counts <- cbind(incidence, size - incidence) ~ period + (1 | herd)
  fit <- fit_mixed(counts, herds, family = binomial)
  theirs <- lme4::glmer(counts, herds, binomial, nAGQ = 25)
  expect_equal(fixef(fit), lme4::fixef(theirs), tolerance = 1e-3)
  shares <- fit_mixed(
    incidence / size ~ period + (1 | herd),
    herds,
    family = binomial,
    weights = size
  )
  expect_equal(coef(shares), coef(fit), tolerance = 1e-3)
  new <- data.frame(period = factor(1:2))
  for (one in list(fit, shares)) {
    typical <- predict(theirs, new, re.form = NA, type = "response")
    expect_equal(predict(one, new, level = "population"), typical, tolerance = 1e-3)
    expect_equal(unname(fitted(one) + residuals(one)), herds$incidence / herds$size)
    expect_equal(augment(one, herds[1:3, ])$.resid, unname(residuals(one)[1:3]))
  }
})

test_that("a marginal prediction is the integral, and its error the delta method's", {
  fit <- fit_mixed(incidence ~ period + (1 | herd), herds, family = poisson, offset = log(size))
  new <- data.frame(period = factor(1:2), size = 10)
  found <- predict(fit, new, level = "marginal", se.fit = TRUE)
  theta <- coef(fit)
  wanted <- 10 * exp(theta[[1]] + c(0, theta[[2]]) + theta[[5]] / 2)
  expect_equal(unname(found$fit), wanted, tolerance = 1e-3)
  slopes <- wanted[[2]] * c(1, 1, 0, 0, 0.5)
  expect_equal(found$se.fit[[2]], sqrt(drop(slopes %*% vcov(fit) %*% slopes)), tolerance = 5e-3)
  model <- mixed_model(y ~ dpois(exp(a)), c(a = 1))
  given <- predict(model, data.frame(x = 1), theta = c(a = 1, omega2.a = 0.5), level = "marginal")
  expect_equal(given[[1]], exp(1.25), tolerance = 1e-3)
})

test_that("weights, subset and na.action are lmer()'s, and outlast an update", {
  sleep$w <- 1 + sleep$Days %% 3
  sleep$x <- replace(cos(1:180), c(25, 66), NA)
  formula <- Reaction ~ Days + x + (1 | Subject)
  theirs <- lme4::lmer(
    formula,
    sleep,
    FALSE,
    subset = Days > 1,
    weights = w,
    na.action = na.exclude
  )
  expect_message(
    fit <- fit_mixed(formula, sleep, subset = Days > 1, weights = w, na.action = na.exclude),
    "2 rows with `x` missing"
  )
  expect_like(fit, theirs)
  expect_equal(residuals(fit), residuals(theirs), tolerance = 1e-3)
  expect_equal(nrow(augment(fit)), nobs(theirs))
  expect_like(update(fit, . ~ . - x), update(theirs, . ~ . - x))
  expect_like(
    suppressMessages(update(fit, weights = NULL, subset = Days < 8)),
    update(theirs, weights = NULL, subset = Days < 8)
  )
  expect_like(suppressMessages(update(fit, method = "REML")), update(theirs, REML = TRUE))
  expect_refusal(fit_mixed(formula, sleep, na.action = na.fail), "missing_value")

  model <- mixed_model(Reaction ~ a + b * Days, c(a = 200, b = 5), random = "a")
  plain <- fit_mixed(model, sleep, "Subject", subset = Days > 1, weights = w)
  theirs <- update(theirs, . ~ . - x)
  expect_equal(c(logLik(plain)), c(logLik(theirs)), tolerance = 1e-6)
  expect_equal(
    c(logLik(update(plain, weights = NULL))),
    c(logLik(update(theirs, weights = NULL))),
    tolerance = 1e-6
  )
  expect_equal(nobs(update(plain, random = c("a", "b"), subset = NULL)), 180)
})

test_that("aliased columns are dropped, and what cannot be fitted is refused with its reason", {
  sleep$Hours <- 24 * sleep$Days
  expect_message(fit <- fit_mixed(Reaction ~ Days + Hours + (1 | Subject), sleep), "`Hours`")
  expect_named(fixef(fit), c("(Intercept)", "Days"))
  crossed <- diameter ~ (1 | plate) + (1 | sample)
  expect_refusal(fit_mixed(crossed, lme4::Penicillin), "crossed", "no product over independent")
  expect_refusal(fit_mixed(Reaction ~ Day + (1 | Subject), sleep), "missing_column", "`Days`")
  expect_refusal(fit_mixed(Reaction ~ Days * (1 | Subject), sleep), "formula")
  expect_refusal(fit_mixed(incidence ~ (1 | herd), herds, family = quasipoisson), "unsupported")
  expect_refusal(fit_mixed(Reaction ~ (1 | Subject), sleep, contrl = 1), "unknown_name")
})

test_that("self-starting curves need no start, with bars or without", {
  bars <- fit_mixed(circumference ~ SSlogis(age, Asym, xmid, scal) ~ Asym | Tree, Orange)
  model <- mixed_model(circumference ~ SSlogis(age, Asym, xmid, scal), random = "Asym")
  for (fit in list(bars, fit_mixed(model, Orange, "Tree"))) {
    # The effect enters linearly, so `nlmer()` has the exact likelihood.
    expect_equal(c(logLik(fit)), -131.5719, tolerance = 1e-5)
  }
})

test_that("a fit with bars serves the verbs of any other, and is saved whole", {
  fit <- fit_mixed(Reaction ~ Days + (Days | Subject), sleep)
  model <- mixed_model(Reaction ~ a + b * Days, c(a = 200, b = 5), random = list(c("a", "b")))
  plain <- fit_mixed(model, sleep, "Subject", information = "observed")
  fit <- unserialize(serialize(fit, NULL))
  same <- function(verb) {
    expect_equal(unname(unlist(verb(fit))), unname(unlist(verb(plain))), tolerance = 2e-3)
  }
  same(function(x) confint(x, 2, method = "profile"))
  same(function(x) vcov(x, type = "corrected"))
  same(function(x) residuals(x, type = "cwres"))
  same(function(x) simulate(x, seed = 1))
  same(function(x) coef(x, level = "individual"))
  same(function(x) forecast(x, data.frame(Subject = "308", Days = 12))[-(1:2)])
  same(function(x) logLik(fit_individual(x, sleep[1:5, ])))
  same(function(x) expected_fim(x$model, data.frame(Days = 0:3), coef(x), 10)$RSE)
  same(function(x) anova(update(x, error = "proportional"), x)$logLik)
  expect_named(model.frame(fit), c("Reaction", "Days", "Subject"))
  expect_equal(plot(fit, type = "individual")$labels$x, "Days")
  expect_output(print(fit), "(Days | Subject)", fixed = TRUE)
  smaller <- update(fit, . ~ Days + (1 | Subject))
  expect_lt(anova(smaller, fit)[["Pr(>Chisq)"]][[2]], 1e-8)
})

test_that("corrected errors depend on neither the contrasts nor a fixed coefficient", {
  inflation <- function(model, ...) {
    fit <- fit_mixed(model, nlme::Orthodont, ...)
    vcov(fit, type = "corrected")[[1]] / vcov(fit, type = "sandwich")[[1]]
  }
  expect_equal(inflation(distance ~ Sex * factor(age) + (1 | Subject)), 27 / 25)
  expect_equal(inflation(distance ~ 0 + Sex:factor(age) + (1 | Subject)), 27 / 25)
  expect_equal(inflation(distance ~ Sex + age + (1 | Subject), fixed = c(SexFemale = 0)), 27 / 26)
  held <- mixed_model(
    distance ~ a + b * age,
    c(a = 17, b = 1),
    random = "a",
    covariates = list(a = ~Sex),
    fixed = c(a.SexFemale = 0)
  )
  expect_equal(inflation(held, "Subject"), 27 / 26)
})
