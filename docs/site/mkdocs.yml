site_name: bayespen
# The site opens from a folder, and fetches nothing.
use_directory_urls: false
theme:
  name: material
  font: false
  palette: { primary: blue grey }
  features: [navigation.sections, content.code.copy]
extra_css: [docs/site/style.css]
plugins: [search]
markdown_extensions:
  - tables
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
  - toc: { permalink: true }
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Start: README.md
  - Manual:
      - docs/choosing-a-model.md
      - docs/ascertainment.md
      - docs/input.md
      - docs/files.md
      - docs/results.md
      - docs/several-diseases.md
      - docs/personal-risk.md
      - docs/drawing-a-family.md
      - docs/priors-and-diagnostics.md
      - docs/published-priors.md
      - docs/pymc-and-arviz.md
      - docs/command-line.md
      - docs/simulated-studies.md
      - docs/coming-from-r.md
      - docs/performance.md
      - docs/glossary.md
      - docs/bibliography.md
  - Models:
      - models/kin_cohort/README.md
      - models/pedigree/README.md
      - models/penalized_hazard/README.md
      - models/case_control_family/README.md
      - models/case_control_onset/README.md
  - Validation:
      - models/kin_cohort/validation.md
      - models/pedigree/validation.md
      - models/pedigree/clinic-validation.md
      - models/penalized_hazard/validation.md
      - models/case_control_family/validation.md
      - models/case_control_onset/validation.md
  - Notebooks:
      - notebooks/first_study.md
      - notebooks/counselling.md
      - notebooks/priors_and_comparison.md
      - notebooks/pedigrees.md
      - notebooks/clinic_families.md
      - notebooks/canrisk.md
      - notebooks/smooth_hazard.md
      - notebooks/case_control.md
  - Reference:
      - reference/KinCohort.md
      - reference/PedigreePenetrance.md
      - reference/PenalizedHazard.md
      - reference/CaseControlFamily.md
      - reference/CaseControlFrailty.md
      - reference/CaseControlOnset.md
      - reference/fit.md
      - reference/functions.md
  - For contributors:
      - docs/code-map.md
