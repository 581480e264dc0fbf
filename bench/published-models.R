# Published models with their public data, for bench/published.R. The data are from nlme and from
# nlmixr2data, which must be installed.
#
# A case has its `data`, the `start`, the parameters that are `random`, and its `endpoints`, each a
# prediction and an error model. It has `equations`, or else the name that ferx gives to its
# `compartments`.

#' Dosing records in the form that all three programs read
#' @param id,time,amount,rate,response,endpoint Vectors. Doses have an `amount` above zero.
#' @param ... Further columns.
as_records <- function(id, time, amount, response, rate = 0, endpoint = 1, ...) {
  is_dose <- amount > 0
  rows <- data.frame(
    ID = as.integer(factor(id)),
    TIME = time,
    EVID = as.integer(is_dose),
    AMT = amount,
    RATE = rate * is_dose,
    DV = replace(response, is_dose, 0),
    DVID = endpoint,
    ...
  )
  rows[order(rows$ID, rows$TIME), ]
}

single_dose <- function(rows) with(rows[rows$SD == 1, ], as_records(ID, TIME, AMT, DV))

remifentanil <- rbind(
  with(subset(nlme::Remifentanil, !is.na(conc)), as_records(ID, Time, 0, conc)),
  with(subset(nlme::Remifentanil, Amt > 0), as_records(ID, Time, Amt, 0, Rate))
)

published_models <- list(
  theophylline = list(
    data = with(subset(nlmixr2data::theo_sd, TIME > 0 | AMT > 0), as_records(ID, TIME, AMT, DV)),
    start = c(ka = 1, v = 20, cl = 1.5),
    compartments = "one_cpt_oral(cl=cl, v=v, ka=ka)",
    endpoints = list(cp = c("linCmt()", "additive"))
  ),
  `oral, two compartments` = list(
    data = single_dose(nlmixr2data::Oral_2CPT),
    start = c(ka = 2, v = 50, cl = 2, q = 2, vp = 80),
    compartments = "two_cpt_oral(cl=cl, v1=v, q=q, v2=vp, ka=ka)",
    endpoints = list(cp = c("linCmt()", "proportional"))
  ),
  `remifentanil, three compartments` = list(
    data = remifentanil[order(remifentanil$ID, remifentanil$TIME), ],
    start = c(v = 5, cl = 2, q = 2, vp = 10, q2 = 0.2, vp2 = 10),
    compartments = "three_cpt_iv(cl=cl, v1=v, q2=q, v2=vp, q3=q2, v3=vp2)",
    endpoints = list(cp = c("linCmt()", "proportional"))
  ),
  `saturable elimination` = list(
    data = single_dose(subset(nlmixr2data::Bolus_1CPTMM, EVID != 2)),
    start = c(vmax = 600, km = 400, v = 50),
    equations = c(`d/dt(central)` = "-vmax * central / (km * v + central)"),
    endpoints = list(cp = c("central / v", "proportional"))
  ),
  `warfarin and prothrombin` = list(
    data = with(nlmixr2data::warfarin, as_records(id, time, amt, dv, endpoint = as.integer(dvid))),
    start = c(ka = 1, v = 10, cl = 0.1, base = 100, kout = 0.1, c50 = 2),
    equations = c(
      `d/dt(depot)` = "-ka * depot",
      `d/dt(central)` = "ka * depot - cl / v * central",
      `d/dt(activity)` = "kout * (base * c50 / (c50 + central / v) - activity)",
      `activity(0)` = "base"
    ),
    endpoints = list(cp = c("central / v", "additive"), pca = c("activity", "additive"))
  ),
  `leukocytes, Friberg's model` = list(
    data = with(subset(nlmixr2data::wbcSim, AMT >= 0), {
      as_records(ID, TIME, AMT, DV, RATE, CLI = CLI, V1I = V1I, V2I = V2I)
    }),
    start = c(base = 7, mtt = 120, slope = 30, feedback = 0.2),
    random = c("base", "mtt", "slope"),
    equations = c(
      `d/dt(central)` = "-(CLI + 204) * central / V1I + 204 * tissue / V2I",
      `d/dt(tissue)` = "204 * (central / V1I - tissue / V2I)",
      `d/dt(stem)` = "4 / mtt * stem * ((1 - slope * central / V1I) * (base / blood)^feedback - 1)",
      `d/dt(early)` = "4 / mtt * (stem - early)",
      `d/dt(middle)` = "4 / mtt * (early - middle)",
      `d/dt(late)` = "4 / mtt * (middle - late)",
      `d/dt(blood)` = "4 / mtt * (late - blood)",
      stats::setNames(rep("base", 5), paste0(c("stem", "early", "middle", "late", "blood"), "(0)"))
    ),
    endpoints = list(count = c("blood", "proportional"))
  )
)
