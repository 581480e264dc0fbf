model <- pk_model(random = list("ka", c("V", "Cl")), error = "combined")
fit <- fit_mixed(
  model,
  theoph[theoph$time > 0, ],
  "id",
  control = saem_control(seed = 1),
  information = "observed"
) |>
  suppressWarnings()
plain <- update(fit_seeded(line_model(), orthodont), information = "observed")

test_that("the table's figures are those of the other verbs", {
  table <- suppressWarnings(parameter_table(fit, level = 0.9, labels = c(Cl = "Clearance")))
  expect_named(
    table,
    c("term", "label", "estimate", "rse", "conf.low", "conf.high", "cv", "shrinkage")
  )
  expect_identical(table$term, names(coef(fit)))
  row <- function(term) table[table$term == term, ]
  expect_within(row("Cl")$rse, 100 * se(fit)[["Cl"]] / coef(fit)[["Cl"]], 1e-12)
  ends <- suppressWarnings(confint(fit, "Cl", level = 0.9))
  expect_within(unlist(row("Cl")[c("conf.low", "conf.high")]), ends, 1e-12)
  expect_within(row("omega2.ka")$cv, 100 * sqrt(expm1(coef(fit)[["omega2.ka"]])), 1e-12)
  expect_within(row("sigma2.prop")$cv, 100 * sqrt(coef(fit)[["sigma2.prop"]]), 1e-12)
  expect_identical(row("Cl")$label, "Clearance")
  expect_identical(row("cov.V.Cl")$label, "Covariance of V and Cl")
  expect_identical(row("sigma2")$label, "Residual variance, additive")
  expect_identical(!is.na(table$shrinkage), grepl("^omega2|^sigma2", table$term))
  profiled <- parameter_table(plain, method = "profile")
  expect_within(profiled$conf.low, confint(plain, method = "profile")[, 1], 1e-10)
  expect_output(print(profiled), "profile likelihood")
})

test_that("both shrinkages have their closed forms in a balanced design", {
  theta <- coef(plain)
  weight <- theta[["omega2.a"]] / (theta[["omega2.a"]] + theta[["sigma2"]] / 4)
  wanted <- 100 * (1 - sqrt(c(weight, 1 - weight / 4)))
  expect_within(parameter_table(plain)$shrinkage[3:4], wanted, 1e-4)
})

test_that("a NONMEM model has its labels, and the residual shrinkage at its error's theta", {
  run <- run_of(
    with(orthodont, data.frame(ID = match(id, unique(id)), AGE = age, DV = y)),
    "$PRED Y = THETA(1) + ETA(1) + THETA(2) * AGE + THETA(3) * EPS(1)",
    "$THETA 15 ; intercept",
    "$THETA 0.66 FIX",
    "$THETA (0, 1) ; error",
    "$OMEGA 1",
    "$SIGMA 1 FIX"
  )
  table <- parameter_table(fit_mixed(run), "observed", fixed = TRUE)
  rownames(table) <- table$term
  expect_identical(
    table[c("THETA1", "THETA2", "THETA3"), "label"],
    c("intercept", "THETA2", "error")
  )
  wanted <- parameter_table(plain)$shrinkage[3:4]
  expect_within(table[c("OMEGA(1,1)", "THETA3"), "shrinkage"], wanted, 1e-3)
  expect_identical(format(table)[table$term == "THETA2", "95% CI"], "fixed")
})

test_that("a back-transformed parameter is reported as if it had a transform", {
  written <- function() {
    ini({
      ta <- 3
      b <- 1
      eta.a ~ 0.1
      noise <- 1
    })
    model({
      a <- exp(ta + eta.a)
      y <- a + b * age
      y ~ add(noise)
    })
  }
  linked <- fit_mixed(written, with(orthodont, data.frame(ID = id, age, DV = y)))
  transformed <- fit_seeded(line_model(transform = c(a = "log")), orthodont)
  figures <- function(...) unlist(parameter_table(..., type = "observed")[1, 3:6])
  expect_within(figures(linked, back_transform = TRUE), figures(transformed), 1e-3)
  expect_within(figures(linked)[[1]], coef(linked)[["ta"]], 1e-12)
})

test_that("endpoints, levels, classes and mixtures have tables", {
  both <- rbind(
    transform(orthodont, kind = "first"),
    transform(orthodont, kind = "second", y = 2 * y)
  )
  model <- mixed_model(
    y ~ endpoints(kind, first = a + b * age, second = c + d * age),
    c(a = 15, b = 1, c = 30, d = 1),
    random = "a"
  )
  table <- parameter_table(fit_seeded(model, both), "observed")
  expect_identical(table$label[6:7], paste("Residual variance of", c("first", "second")))
  expect_equal(table$shrinkage[6:7], c(parameter_table(plain)$shrinkage[[4]], 0), tolerance = 1e-3)
  oats <- with(nlme::Oats, data.frame(id = as.integer(Block), Variety, age = nitro, y = yield))
  table <- parameter_table(fit_seeded(line_model(nested = list(Variety = "a")), oats), "observed")
  expect_identical(table$label[3:4], paste("Variance of a between", c("subjects", "Variety")))
  expect_true(all(table$shrinkage[3:5] > 0))
  classes <- suppressWarnings(fit_seeded(line_model(classes = latent_classes(2, "b")), orthodont))
  expect_identical(
    suppressWarnings(parameter_table(classes, "observed"))$term,
    names(coef(classes))
  )
  mixture <- fit_mixture(mixture_model("gaussian", 2), faithful$waiting)
  expect_named(format(parameter_table(mixture)), c("Parameter", "Estimate", "RSE (%)", "95% CI"))
})

test_that("the table prints as text, and keeps its layout in part or with more columns", {
  table <- parameter_table(plain)
  text <- format(table)
  expect_identical(text$Estimate, c("16.8", "0.660", "4.29", "2.02"))
  expect_identical(text$`95% CI`[[2]], "0.540 to 0.780")
  expect_identical(text$`Shrinkage (%)`[1:2], c("", ""))
  expect_identical(format(table[1:2, ])$Estimate, text$Estimate[1:2])
  expect_output(print(table[c("term", "rse")]), "sigma2")
  table$Median <- table$estimate
  expect_identical(format(table)$Median, text$Estimate)
  expect_refusal(parameter_table(plain, labels = "Slope"), "argument", "named")
  expect_error(parameter_table(plain, labels = c(slope = "Slope")), class = "latentfim_error")
  skip_if_not_installed("knitr")
  expect_match(knitr::knit_print(table), "[|] *0.540 to 0.780[|].*observed information")
})

test_that("stacked tables keep only the headings that hold for all their rows", {
  table <- parameter_table(plain, "observed")
  expect_true("95% CI" %in% names(format(rbind(table, table))))
  mixed <- rbind(table, parameter_table(plain, "observed", level = 0.5))
  expect_false("95% CI" %in% names(format(mixed)))
  held <- parameter_table(update(plain, fixed = c(b = 0.5)), "observed", fixed = TRUE)
  intervals <- format(rbind(held, table, held))[["95% CI"]]
  expect_identical(which(intervals == "fixed"), c(2L, 10L))
})
